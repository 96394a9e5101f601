"""Making a planned controller sensible where its value does not depend on what it does."""
