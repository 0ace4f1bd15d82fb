"""A reader for each format of file. `files.py` chooses among them."""
