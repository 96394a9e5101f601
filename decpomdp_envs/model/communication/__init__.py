"""Models in which agents learn of each other's observations."""
