"""Factored models whose parts evolve independently, and meet only in rewards and metrics.

If no transition or observation links two parts, their trajectories are independent under any
controllers. The joint distribution at a stage is then the product of the parts' distributions, so
a value can be computed without ever listing the joint states. Read the modules in this order:

- `graph` finds the parts.
- `terms` lists the terms that read several parts, and gathers those that read the same counts.
- `coupling` turns each such term into a weighted automaton, which gives its mean part by part.
- `decomposition` tabulates the parts, and puts all of this together.
"""
