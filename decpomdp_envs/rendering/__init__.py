"""Text and pictures of what happens in an episode."""
