"""What planning maximises. Each objective has a file, with its evaluators."""
