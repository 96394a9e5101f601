"""The best parameters of a rule that a person has written."""
