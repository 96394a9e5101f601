"""Factored models whose parts evolve independently, and meet only in rewards and metrics."""
