"""`FactoredDecPOMDP`, whose rules are small tables over a few variables each."""
