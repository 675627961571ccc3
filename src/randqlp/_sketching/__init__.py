"""What was asked for, the sketches, and Algorithm 1."""
