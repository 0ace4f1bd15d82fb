"""A fit as HTML: pages to hand over, and a table for notebooks. `pages.py` is where to begin."""

from jaxvam.report.pages import notebook_html, write_report

__all__ = ["notebook_html", "write_report"]
