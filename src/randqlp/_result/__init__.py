"""The face that users see, and its file format."""
