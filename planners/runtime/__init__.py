"""What every planner runs on: the task, the monitor, workers, budgets and compiling."""
