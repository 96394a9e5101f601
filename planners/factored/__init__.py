"""The planner and the bound for factored models that are too large to flatten."""
