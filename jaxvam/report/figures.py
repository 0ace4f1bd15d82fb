"""The plots and heat maps of the district's report.

Drawing is most of a report's cost, so margins are fixed and each plot is drawn only once.
"""

import base64
import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from jaxvam import plots
from jaxvam.annotations import Json, Label
from jaxvam.plots.canvas import two_decimals
from jaxvam.plots.evidence import draw_check
from jaxvam.plots.variances import defined_correlations
from jaxvam.results.results import Results
from jaxvam.results.summary import spelt

LEAST_STUDENTS = 10  # behind a point of a residual plot, whatever `min_students` is
STYLE: Json = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxvam",  # the same fit gives the same file
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 10,
    "axes.titley": 1.0,  # spares a search for the title's place
    "axes.edgecolor": "#7b8794",
    "axes.formatter.limits": (-4, 5),
}
NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


class HeatMap(NamedTuple):
    """Correlations as a shaded HTML table, which costs no drawing and suits any number of years."""

    stage: Label  # the year or grade of the teachers, if it is of one
    labels: list[str]
    cells: list[list[tuple[str, str]]]  # the text, and the class of the style sheet that shades it


@contextlib.contextmanager
def _report_style() -> Iterator[None]:
    """Draw in the report's style, so that a user's own settings, or TeX, do not reach the page."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text
        yield


@_report_style()
def draw_event_effects(fit: Results, min_students: int) -> str:
    """Return the image of the teachers' effects on the fit's outcome, or on attendance."""
    return _caterpillar(fit, min_students, on=fit.record.roster.options.event)


@_report_style()
def draw_all(fit: Results, min_students: int) -> Json:
    """Return the images and heat maps of a fit of scores, under the names that `page.html` uses."""
    tests, options = fit.record.roster.tests, fit.record.roster.options
    # So many scores come from enough students, even if each student takes every test.
    least_scores = max(LEAST_STUDENTS, min_students) * len(tests.years) * tests.n_subjects
    has_later_years = fit.persistence["years_since"].any()
    return {
        "caterpillars": {
            group or options.rated: _caterpillars_by_test(fit, group, min_students)
            for group in [None, *fit.group_cov]
            if group is None or group != options.section
        },
        "persistence": _image(plots.persistence, fit) if has_later_years else None,
        "qq": _image(plots.residual_qq, fit, group_size=max(least_scores, fit.n_obs // 200)),
        "fitted": _image(plots.residual_fitted, fit, group_size=max(least_scores, fit.n_obs // 50)),
        "checks": {
            check.name: _image(draw_check, check, min_students)
            for check in fit.checks()
            if not check.lack
        },
        "convergence": _image(plots.convergence, fit),
        "teacher_correlations": _teacher_heat_maps(fit),
        "residual_correlation": _heat_map(fit, fit.residual_cov, None),
    }


def _caterpillars_by_test(fit: Results, group: str | None, min_students: int) -> dict[str, str]:
    """Return an image of a group's effects, or the teachers', for each subject and grade or year.

    Each key, such as ", subject math, grade 4", ends the image's alternative text.
    """
    record = fit.record
    table = fit.teacher_effects if group is None else fit.group_effects[group]
    if group is None and not record.rates_baseline:
        table = table[~table["baseline"]]
    keys = [] if record.roster.tests.subjects is None else ["subject"]
    if group is not None or not record.model.recurring:
        keys.append(record.roster.tests.stage_word)
    if not keys:
        return {"": _caterpillar(fit, min_students)} if len(table) else {}
    tests = table.loc[table["years_since"] == 0, keys].drop_duplicates()
    if "subject" in keys:
        tests = tests.sort_values("subject", kind="stable")
    images = {}
    for test in tests.to_dict("records"):
        description = "".join(f", {key} {label}" for key, label in test.items())
        images[description] = _caterpillar(fit, min_students, group=group, **test)
    return images


def _caterpillar(fit: Results, min_students: int, **options: object) -> str:
    """Return an image of effects in rank order that names nobody, and omits unrated classes."""
    options |= {"names": False, "baseline": fit.record.rates_baseline}
    return _image(plots.caterpillar, fit, min_students=min_students, **options)


def _image(plot: Callable[..., Axes], *arguments: object, **options: object) -> str:
    """Call a plotting function, and return its SVG as a data URL for an img element.

    As an image, the SVG can run no script, and its styles do not reach the page.
    """
    figure = Figure((4.6, 3.2), dpi=72)
    ax = plot(*arguments, **options, ax=figure.add_axes((0.17, 0.16, 0.8, 0.75)))
    ax.xaxis.set_label_coords(0.5, -0.125)
    ax.yaxis.set_label_coords(-0.155, 0.5)
    svg = io.StringIO()
    FigureCanvasSVG(figure).print_svg(svg, metadata=NO_METADATA)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue().encode()).decode()}"


def _teacher_heat_maps(fit: Results) -> list[HeatMap]:
    """Return the correlations among a teacher's effects, for each year or grade that has some."""
    record, roster = fit.record, fit.record.roster
    maps = []
    for stage, covariance in fit.teacher_cov.items():
        is_shown = ~np.isnan(np.diag(covariance))
        if roster.tests.has_subjects_or_grades and not record.persistence.has_later_effects:
            # A later effect is a multiple of the current one, and would only repeat its row.
            wanted = [0 if stage is None else stage, *roster.options.slopes]
            is_shown &= covariance.index.get_level_values(-1).isin(wanted)
        shown = covariance.loc[is_shown, is_shown]
        # Independent subjects are separate blocks, and a block of one row has no correlation.
        is_independent = record.model.across_subjects == "independent"
        n_blocks = shown.index.unique(0).size if is_independent else 1
        if len(shown) > n_blocks:
            maps.append(_heat_map(fit, shown, stage))
    return maps


def _heat_map(fit: Results, covariance: pd.DataFrame, stage: Label) -> HeatMap:
    rows = defined_correlations(fit, covariance).to_numpy()
    cells = [[(two_decimals(value), _shade(value)) for value in row] for row in rows]
    return HeatMap(stage, spelt(covariance.index), cells)


def _shade(correlation: float) -> str:
    """Return the class of the style sheet for a correlation, from "minus4" to "plus4"."""
    if np.isnan(correlation):
        return "undefined"
    return f"{'minus' if correlation < 0 else 'plus'}{min(4, int(5 * abs(correlation)))}"
