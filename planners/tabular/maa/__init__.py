"""Multi-agent A*, which the planner "exact" and the upper bounds share."""
