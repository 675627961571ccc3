"""The thin SVD, and the truncated one."""
