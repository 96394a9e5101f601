"""The model: one immutable, validated, sparse object, and the ways to build one."""
