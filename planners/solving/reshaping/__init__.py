"""`compress` and `simplify`, which plan a simpler controller from a given one."""
