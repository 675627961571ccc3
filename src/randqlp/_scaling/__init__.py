"""Which columns are badly scaled, and which rows are heavy."""
