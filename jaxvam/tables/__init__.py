"""Files and frames as tables, and their columns as IDs, numbers, years or grades."""
