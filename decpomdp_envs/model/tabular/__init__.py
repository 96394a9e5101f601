"""`DecPOMDP`, whose outcomes are sparse tables, and the ways to build one."""
