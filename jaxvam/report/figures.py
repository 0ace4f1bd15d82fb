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
from jaxvam.plots.canvas import plain, two_decimals
from jaxvam.plots.effects import Selection, draw_in_rank_order
from jaxvam.plots.evidence import draw_check
from jaxvam.plots.variances import defined_correlations
from jaxvam.report.tables import Listing
from jaxvam.results.events import axis_title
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


class Image(NamedTuple):
    """A plot for an img element."""

    source: str  # a data URL
    description: str  # its alternative text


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
def draw_event_effects(fit: Results, listing: Listing) -> Image:
    """Return the image of the teachers' effects on the fit's outcome, or on attendance."""
    y_label = plain(axis_title(fit.record), longest=45)
    return _caterpillar(fit, listing.shown, listing.unit, y_label, {}, is_on_scores=False)


@_report_style()
def draw_all(fit: Results, listings: list[Listing], min_students: int) -> Json:
    """Return the images and heat maps of a fit of scores, under the names that `page.html` uses."""
    tests = fit.record.roster.tests
    # So many scores come from enough students, even if each student takes every test.
    least_scores = max(LEAST_STUDENTS, min_students) * len(tests.years) * tests.n_subjects
    has_later_years = fit.persistence["years_since"].any()
    return {
        "caterpillars": {
            listing.unit: _caterpillars_by_test(fit, listing)
            for listing in listings
            if not listing.on_what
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


def _caterpillars_by_test(fit: Results, listing: Listing) -> list[Image]:
    """Return an image of a listing's effects for each subject and grade or year."""
    record, table = fit.record, listing.shown
    keys = [] if record.roster.tests.subjects is None else ["subject"]
    if listing.unit != record.roster.options.rated or not record.model.recurring:
        keys.append(record.roster.tests.stage_word)
    if "subject" in keys:
        table = table.sort_values("subject", kind="stable")
    by_test = table.groupby(keys, sort=False) if keys else [((), table)]
    return [
        _caterpillar(
            fit, rows, listing.unit, "Effect on scores", dict(zip(keys, test, strict=True))
        )
        for test, rows in by_test
        if len(rows)
    ]


def _caterpillar(
    fit: Results,
    table: pd.DataFrame,
    unit: str,
    y_label: str,
    test: Selection,
    is_on_scores: bool = True,
) -> Image:
    """Return an image of these effects in rank order, which names nobody."""
    image = _image(draw_in_rank_order, fit, table, unit, y_label, test, is_on_scores)
    which = "".join(f", {key} {label}" for key, label in test.items())
    text = f"Effects in rank order with their intervals{which}: none is shown."
    if len(table):
        n_above, n_below = (table["lower"] > 0).sum(), (table["upper"] < 0).sum()
        text = (
            f"Effects in rank order with their intervals{which}. They run from "
            f"{table['estimate'].min():.2g} to {table['estimate'].max():.2g}. Of {len(table):,}, "
            f"{n_above:,} are above the average and {n_below:,} below it; the rest are unclear."
        )
    return image._replace(description=text)


def _describe(ax: Axes) -> str:
    """Say what a plot's axes are, and where each of its lines or rows of dots begins and ends."""
    sentences = [f"Plot of “{ax.get_ylabel()}” against “{ax.get_xlabel()}”."]
    for line in ax.lines:
        x, y = np.array(line.get_data(), float)
        is_drawn = np.isfinite(x + y)
        # A rule across the whole plot has no place on the data's axes.
        if is_drawn.any() and line.get_transform() == ax.transData:
            x, y = x[is_drawn], y[is_drawn]
            kind = "Dots" if line.get_linestyle() == "None" else "A line"
            label = str(line.get_label())
            name = kind if label.startswith("_") else f"{kind}, “{label}”"
            first, last = (f"{y[n]:z.3g} at {x[n]:z.3g}" for n in (x.argmin(), x.argmax()))
            sentences.append(f"{name}: from {first} to {last}.")
    return " ".join([*sentences, *(text.get_text() for text in ax.texts)]).replace(r"\$", "$")


def _image(plot: Callable[..., Axes], *arguments: object, **options: object) -> Image:
    """Call a plotting function, and return its SVG with a description.

    As an image, the SVG can run no script, and its styles do not reach the page.
    """
    figure = Figure((4.6, 3.2), dpi=72)
    ax = plot(*arguments, **options, ax=figure.add_axes((0.17, 0.16, 0.8, 0.75)))
    ax.xaxis.set_label_coords(0.5, -0.125)
    ax.yaxis.set_label_coords(-0.155, 0.5)
    svg = io.StringIO()
    FigureCanvasSVG(figure).print_svg(svg, metadata=NO_METADATA)
    encoded = base64.b64encode(svg.getvalue().encode()).decode()
    return Image(f"data:image/svg+xml;base64,{encoded}", _describe(ax))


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
