"""Plots of a fit. Each draws on `ax`, or on new pyplot axes without one, and returns the axes."""

from jaxvam.plots.diagnostics import bias_test, convergence, residual_fitted, residual_qq
from jaxvam.plots.effects import caterpillar, compare_effects, compare_std_errors
from jaxvam.plots.evidence import validation
from jaxvam.plots.variances import persistence, residual_correlation, teacher_correlation

__all__ = [
    "bias_test",
    "caterpillar",
    "compare_effects",
    "compare_std_errors",
    "convergence",
    "persistence",
    "residual_correlation",
    "residual_fitted",
    "residual_qq",
    "teacher_correlation",
    "validation",
]
