"""In-place numerical kernels on column-major NumPy arrays."""
