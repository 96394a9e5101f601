"""`solve` and what every planner shares: its request, monitor, result and workers."""
