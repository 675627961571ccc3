"""Which columns are in unlike units, and which rows are heavy."""
