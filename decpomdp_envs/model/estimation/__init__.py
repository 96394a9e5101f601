"""Tabular models from samples of a simulator or of an environment."""
