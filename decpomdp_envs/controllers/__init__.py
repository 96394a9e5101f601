"""Agent-state controllers: their tables, their files, and running them."""
