"""The search of "auto" for objectives other than one discounted return."""
