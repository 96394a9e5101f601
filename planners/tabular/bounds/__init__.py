"""Proven upper bounds on the optimal value."""
