"""The search on tables: RS-CPI annealing, best responses and proofs. It begins in `choice`."""
