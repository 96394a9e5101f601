"""`solve_env`, which plans for an environment that has no model."""
