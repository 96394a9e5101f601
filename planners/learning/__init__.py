"""Between trained policies and controllers."""
