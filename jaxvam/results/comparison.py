"""Several fits of the same teachers, side by side: the result of `jaxvam.compare`."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxvam.errors import DataError
from jaxvam.options.rating import RatingOptions
from jaxvam.results import model_table
from jaxvam.results.changes import find_changes, require_same_rated, shown_of_moves
from jaxvam.results.nesting import nesting, why_no_test
from jaxvam.results.results import Results
from jaxvam.results.summary import Text, paragraph, section

KEYS = ("teacher", "year", "grade", "subject")
FIGURES = ["loglik", "loglik_error", "n_parameters", "aic", "bic", "converged", "singular"]
TEST_COLUMNS = ["smaller", "larger", "statistic", "statistic_error", "df", "p_value", "boundary"]
MOST_MOVES = 10
BOUNDARY_CAVEAT = (
    "Where `boundary` is true, the smaller model lies on the boundary of the larger, or a fit is "
    "singular. The chi-squared p-value is then only a guide, and usually too large."
)
BASELINE_CAVEAT = (
    "With lasting=, classes with no past also have parameters of their own, so that test is of "
    "both changes. To test only whether anything lasts, fit the smaller with baseline='intake'."
)


@dataclass(frozen=True)
class Comparison:
    """How several fits differ. docs/inference.md describes the tables."""

    table: pd.DataFrame  # a row for each fit
    correlations: pd.DataFrame  # of the fits' current effects
    tests: pd.DataFrame  # a likelihood-ratio test for each nested pair
    notes: tuple[str, ...] = ()  # on tests that are left out, or are easily misread
    _fits: dict[str, Results] = field(default_factory=dict, compare=False)

    @cached_property
    def models(self) -> pd.DataFrame:
        """Coefficients, variances and counts as text, with a column for each fit."""
        return model_table.model_table(self._fits)

    @cached_property
    def moves(self) -> pd.DataFrame:
        """Each teacher's rating under each later fit, beside the first's; the furthest moved first.

        `move` is in the first fit's standard errors.
        """
        first, *others = self._fits.values()
        for fit in (first, *others):
            fit.record.roster.options.require_scores("moves")
        tables = (find_changes(first, fit, RatingOptions()).teachers for fit in others)
        table = pd.concat(tables, keys=list(self._fits)[1:], names=["model"]).reset_index(0)
        table["move"] = (table["new_estimate"] - table["old_estimate"]) / table["old_std_error"]
        table = table.drop(columns="status").dropna(subset="move")
        return table.sort_values("move", key=abs, ascending=False, kind="stable", ignore_index=True)

    def to_text(self) -> str:
        """Return `models` as plain text."""
        return Text(model_table.as_text(self.models))

    def to_markdown(self) -> str:
        """Return `models` as a Markdown table."""
        return Text(model_table.as_markdown(self.models))

    def to_latex(self) -> str:
        """Return `models` as a LaTeX tabular, which needs no package."""
        return Text(model_table.as_latex(self.models))

    @property
    def _rated(self) -> str:
        return next((fit.record.roster.options.rated for fit in self._fits.values()), "teacher")

    def _moves_in_words(self) -> str:
        title = f"Ratings that move most from {next(iter(self._fits))} (move: in standard errors)"
        largest = self.moves.filter(["model", *shown_of_moves(self._rated), "move"]).head(
            MOST_MOVES
        )
        totals = (
            f"  Under {name}, {(moves['level_change'] != 0).sum()} of {len(moves):,} levels "
            f"change, and the median move is {moves['move'].abs().median():.2f}."
            for name, moves in self.moves.groupby("model", sort=False)
        )
        return "\n".join([section(title, largest, index=False), *totals])

    def __repr__(self) -> str:
        rounded = {name: self.table[name].map("{:.2f}".format) for name in ("loglik", "aic", "bic")}
        parts = [
            section("Models", self.table.assign(**rounded)),
            section(
                f"Correlations of current-year {self._rated} effects", self.correlations.round(3)
            ),
        ]
        if len(self.tests):
            title = "Likelihood-ratio tests of nested models"
            parts.append(section(title, self.tests, index=False))
        if self.tests["boundary"].any():
            has_bootstrap = "bootstrap_p_value" in self.tests
            advice = "Read the bootstrap's." if has_bootstrap else "bootstrap=999 gives a better."
            parts.append(paragraph(f"{BOUNDARY_CAVEAT} {advice}"))
        # Fits that differ in missing= are a sensitivity analysis, whose result is the moves.
        readings = [fit.record.roster.options for fit in self._fits.values()]
        differ_in_missing = len({reading.missing for reading in readings}) > 1
        if differ_in_missing and all(reading.score for reading in readings) and len(self.moves):
            parts.append(self._moves_in_words())
        parts += map(paragraph, self.notes)
        if not self.table["converged"].all():
            parts.append("A fit did not converge, so its figures are not final.")
        return "\n\n".join(parts)


def distinct_labels(fits: Sequence[Results]) -> list[str]:
    """Return each fit's label, with its position added if another fit has the same."""
    labels = [fit.label for fit in fits]
    return [
        f"{label} ({n + 1})" if labels.count(label) > 1 else label for n, label in enumerate(labels)
    ]


def current_effects(fit: Results) -> pd.DataFrame:
    """Return the current effects by their keys as text, so that a file's IDs match a frame's."""
    has_scores = fit.record.structure.has_scores
    table = fit.teacher_effects.query("years_since == 0") if has_scores else fit.event_effects
    keys = table.rename(columns={fit.record.roster.options.rated: "teacher"}).filter(KEYS)
    return table.set_axis(pd.MultiIndex.from_frame(keys.astype(str)))


def side_by_side(tables: Sequence[pd.DataFrame], column: str) -> pd.DataFrame:
    """Return a column of several `current_effects`, averaged over any key that not all have."""
    keys = [key for key in KEYS if all(key in table.index.names for table in tables)]
    return pd.concat([table[column].groupby(level=keys).mean() for table in tables], axis=1)


def _likelihood_ratio_test(small: Results, large: Results) -> tuple | None:
    """Return the figures of `TEST_COLUMNS`, or None if `small` is not nested in `large`."""
    df = large.n_parameters - small.n_parameters
    if df <= 0 or (is_on_boundary := nesting(small.record, large.record)) is None:
        return None
    statistic = 2 * (large.loglik - small.loglik)
    error = 2 * np.hypot(small.loglik_error, large.loglik_error)
    is_on_boundary |= small.singular or large.singular
    return statistic, error, df, chdtrc(df, max(statistic, 0.0)), is_on_boundary


def compare_fits(fits: Sequence[Results]) -> Comparison:
    """Return the fits' figures, the agreement of their effects, and a test of each nested pair."""
    obstacles = {
        (m, n): why_no_test(fits[m].record, fits[n].record, f"Fits {m + 1} and {n + 1}")
        for m, n in itertools.combinations(range(len(fits)), 2)
    }
    if len({fit.record.structure.has_scores for fit in fits}) > 1:
        raise DataError(
            "A fit with score=None has no effects on scores to set beside another's. Compare it "
            "with others of its kind.",
            code="not-comparable",
        )
    rated = require_same_rated(*fits)
    names = distinct_labels(fits)
    effects = side_by_side([current_effects(fit) for fit in fits], "estimate")
    if effects.dropna().empty:
        raise DataError(
            f"These fits are of different data, with no {rated} and year in common. Compare fits "
            f"of the same {rated}s.",
            code="not-comparable",
        )
    tests = []
    notes = list(filter(None, obstacles.values()))
    for (m, small), (n, large) in itertools.permutations(enumerate(fits), 2):
        if not obstacles[min(m, n), max(m, n)] and (test := _likelihood_ratio_test(small, large)):
            tests.append((names[m], names[n], *test))
            had_baseline, has_baseline = (
                fit.record.structure.has_baseline for fit in (small, large)
            )
            if has_baseline and not had_baseline and large.record.model.lasting:
                notes.append(BASELINE_CAVEAT)
    figures = [[getattr(fit, name) for name in FIGURES] for fit in fits]
    return Comparison(
        table=pd.DataFrame(figures, names, FIGURES),
        correlations=effects.set_axis(names, axis=1).corr(),
        tests=pd.DataFrame(tests, columns=TEST_COLUMNS),
        notes=tuple(dict.fromkeys(notes)),
        _fits=dict(zip(names, fits, strict=True)),
    )
