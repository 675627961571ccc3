"""What the routes need from each kind of matrix and each array library."""
