"""Small decision trees over feature vectors, learned from episodes."""
