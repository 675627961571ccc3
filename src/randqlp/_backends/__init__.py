"""Dense linear algebra in each array library."""
