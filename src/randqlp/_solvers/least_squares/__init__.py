"""Least squares on top of any solver: column scaling, heavy rows and the least norm."""
