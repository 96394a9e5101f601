"""The search of "auto" on a model with independent parts: responses to the rest of the team."""
