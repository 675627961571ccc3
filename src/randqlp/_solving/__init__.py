"""What stands behind `linalg`: taking its input, stacks, and least squares."""
