"""Best responses: one agent plans against fixed teammates, which is planning in a POMDP."""
