"""Services with no mathematics in them: checks, memory limits, progress and files."""
