"""The loop that runs the moves of a search."""
