"""The planners and bounds that read a model's tables."""
