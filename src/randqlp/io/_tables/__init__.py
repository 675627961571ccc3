"""Reading tables of text: their dialect, their layout and their numbers."""
