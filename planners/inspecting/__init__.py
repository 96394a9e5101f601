"""Making a controller readable: as a table, and as a graph."""
