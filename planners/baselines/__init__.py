"""Planners to compare with: exact search, JESP and a random controller."""
