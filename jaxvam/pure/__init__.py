"""A whole fit as one pure function of the scores and their weights, which JAX can transform.

`task.py` lays a design out for any scores, `maximum.py` searches in JAX's own loops, and
`implicit.py` differentiates the result. They take the same E-step and the same optimiser's step as
a fit on the host does.
"""
