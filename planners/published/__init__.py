"""Published values, for reports only. No planner imports this package."""
