"""The matrix being factored: one file for each kind."""
