"""Labels to files and tables, all at once or not at all."""
