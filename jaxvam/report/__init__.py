"""A fit as HTML: pages to hand over, and a table for notebooks. `pages.py` is where to begin."""
