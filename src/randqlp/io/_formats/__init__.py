"""A reader for each file format but plain text tables."""
