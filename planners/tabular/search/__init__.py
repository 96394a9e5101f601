"""The planner "auto": restarts, windows, recombination and growth around RS-CPI."""
