"""Decision trees over feature vectors: what they test, their rules, and how they run."""
