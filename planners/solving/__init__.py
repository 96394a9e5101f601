"""The entry points `solve` and `bound`, and the choice of a planner."""
