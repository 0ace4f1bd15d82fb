"""The report's plots. Drawing is most of its cost, so margins are fixed and each is drawn once."""

import base64
import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from jaxvam import plots
from jaxvam.annotations import Label
from jaxvam.plots.evidence import draw_check
from jaxvam.plots.variances import defined_correlations
from jaxvam.results.results import Results
from jaxvam.results.summary import spelt

SMALLEST_GROUP = 10  # of scores behind a point of a residual plot, whatever `min_students` is
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxvam",  # the same fit gives the same file
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 10,
    "axes.titley": 1.0,  # spares a search for room
    "axes.edgecolor": "#7b8794",
    "axes.formatter.limits": (-4, 5),
}
NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


class HeatMap(NamedTuple):
    """Set as a shaded table, which costs no drawing and suits any number of years."""

    stage: Label
    labels: list[str]
    cells: list[list[tuple[str, str]]]  # text, and the class that shades it


@contextlib.contextmanager
def _own_style() -> Iterator[None]:
    """A user's own style, or TeX, must not reach the page."""
    defaults = {
        name: value for name, value in matplotlib.rcParamsDefault.items() if name != "backend"
    }
    with matplotlib.rc_context(defaults | STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text
        yield


@_own_style()
def draw_events(fit: Results, min_students: int) -> str:
    on, baseline = fit.record.roster.options.event, fit.record.rates_baseline
    return _image(
        plots.caterpillar, fit, on=on, min_students=min_students, names=False, baseline=baseline
    )


@_own_style()
def draw(fit: Results, min_students: int) -> dict[str, object]:
    roster = fit.record.roster

    def caterpillars(group: str | None) -> dict[str, str]:
        """One for each subject and stage, by a description of it."""
        table = fit.teacher_effects if group is None else fit.group_effects[group]
        is_whole = group is not None or fit.record.rates_baseline
        table = table if is_whole else table[~table["baseline"]]
        keys = ["subject"] * (roster.tests.subjects is not None)
        keys += [roster.tests.stage_word] * (group is not None or not fit.record.model.recurring)
        parts = table.loc[table["years_since"] == 0, keys].drop_duplicates()
        parts = parts.sort_values("subject", kind="stable") if "subject" in keys else parts
        whole: list[dict] = [{}] if len(table) else []
        options = {
            "group": group,
            "min_students": min_students,
            "names": False,
            "baseline": is_whole,
        }
        return {
            "".join(f", {key} {label}" for key, label in part.items()): _image(
                plots.caterpillar, fit, **part, **options
            )
            for part in (parts.to_dict("records") if keys else whole)
        }

    # Enough scores to come from that many students, even if each student takes every test.
    least = max(SMALLEST_GROUP, min_students) * len(roster.tests.years) * roster.tests.n_subjects
    has_later_years = bool(fit.persistence["years_since"].any())
    return {
        "caterpillars": {
            group or "teacher": caterpillars(group) for group in [None, *fit.group_cov]
        },
        "persistence": _image(plots.persistence, fit) if has_later_years else None,
        "qq": _image(plots.residual_qq, fit, group_size=max(least, fit.n_obs // 200)),
        "fitted": _image(plots.residual_fitted, fit, group_size=max(least, fit.n_obs // 50)),
        "checks": {
            each.name: _image(draw_check, each, min_students)
            for each in fit.checks()
            if not each.lack
        },
        "convergence": _image(plots.convergence, fit),
        "teacher_correlations": _teacher_maps(fit),
        "residual_correlation": _heat_map(fit, fit.residual_cov, None),
    }


def _image(plot: Callable[..., Axes], *arguments: object, **options: object) -> str:
    """An SVG as a data address: as an image it can run nothing, and its styles stay its own."""
    figure = Figure((4.6, 3.2), dpi=72)
    ax = plot(*arguments, **options, ax=figure.add_axes((0.17, 0.16, 0.8, 0.75)))
    ax.xaxis.set_label_coords(0.5, -0.125)
    ax.yaxis.set_label_coords(-0.155, 0.5)
    written = io.StringIO()
    FigureCanvasSVG(figure).print_svg(written, metadata=NO_METADATA)
    return f"data:image/svg+xml;base64,{base64.b64encode(written.getvalue().encode()).decode()}"


def _teacher_maps(fit: Results) -> list[HeatMap]:
    record, maps = fit.record, []
    for stage, table in fit.teacher_cov.items():
        shown = ~np.isnan(np.diag(table))
        if record.roster.tests.has_subjects_or_grades and not record.persistence.has_later_effects:
            # A later effect is a multiple of the current one, and would only repeat its row.
            labels = table.index.get_level_values(-1)
            shown &= labels.isin([0 if stage is None else stage, *record.roster.options.slopes])
        is_independent = record.model.across_subjects == "independent"
        if shown.sum() > (table.index[shown].unique(0).size if is_independent else 1):
            maps.append(_heat_map(fit, table.loc[shown, shown], stage))
    return maps


def _heat_map(fit: Results, covariance: pd.DataFrame, stage: Label) -> HeatMap:
    def cell(value: float) -> tuple[str, str]:
        if np.isnan(value):
            return "–", "undefined"
        shade = f"{'minus' if value < 0 else 'plus'}{min(4, int(5 * abs(value)))}"
        return f"{value:z.2f}".replace("-", "−"), shade

    rows = defined_correlations(fit, covariance).to_numpy()
    return HeatMap(stage, spelt(covariance.index), [list(map(cell, row)) for row in rows])
