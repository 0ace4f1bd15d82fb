"""Several fits of the same teachers, side by side."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvam.data.fixed_columns import FixedColumns, triangle_of
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError
from jaxvam.model.persistence import find_persistence
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.residual.base import Residual
from jaxvam.options.rating import RatingOptions
from jaxvam.results import model_table
from jaxvam.results.changes import find_changes
from jaxvam.results.record import Record
from jaxvam.results.results import Results
from jaxvam.results.summary import Text, paragraph, section

KEYS = ("teacher", "year", "grade", "subject")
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
    """`table`: a row per fit. `correlations`: of current-year effects. `tests`: nested pairs."""

    table: pd.DataFrame
    correlations: pd.DataFrame
    tests: pd.DataFrame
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

    def _moves_in_words(self) -> str:
        moves = self.moves
        shown = [
            "model",
            "teacher",
            "old_estimate",
            "new_estimate",
            "move",
            "old_level",
            "new_level",
        ]
        title = f"Ratings that move most from {next(iter(self._fits))} (move: in standard errors)"
        totals = (
            f"  Under {name}, {np.count_nonzero(own['level_change'])} of {len(own):,} levels "
            f"change, and the median move is {own['move'].abs().median():.2f}."
            for name, own in moves.groupby("model", sort=False)
        )
        return "\n".join([section(title, moves[shown].head(MOST_MOVES), index=False), *totals])

    def to_text(self) -> str:
        return Text(model_table.as_text(self.models))

    def to_markdown(self) -> str:
        return Text(model_table.as_markdown(self.models))

    def to_latex(self) -> str:
        return Text(model_table.as_latex(self.models))

    def __repr__(self) -> str:
        two_places = {
            name: self.table[name].map("{:.2f}".format) for name in ("loglik", "aic", "bic")
        }
        parts = [
            section("Models", self.table.assign(**two_places)),
            section("Correlations of current-year teacher effects", self.correlations.round(3)),
        ]
        if len(self.tests):
            parts.append(
                section("Likelihood-ratio tests of nested models", self.tests, index=False)
            )
            if self.tests["boundary"].any():
                has_bootstrap = "bootstrap_p_value" in self.tests
                advice = (
                    "Read the bootstrap's." if has_bootstrap else "bootstrap=999 gives a better."
                )
                parts.append(paragraph(f"{BOUNDARY_CAVEAT} {advice}"))
        readings = [fit.record.roster.options for fit in self._fits.values()]
        is_rated = all(each.score for each in readings)
        if is_rated and len({each.missing for each in readings}) > 1 and len(self.moves):
            parts.append(self._moves_in_words())
        parts += map(paragraph, self.notes)
        if not self.table["converged"].all():
            parts.append("A fit did not converge, so its figures are not final.")
        return "\n\n".join(parts)


def distinct_labels(fits: Sequence[Results]) -> list[str]:
    labels = [fit.label for fit in fits]
    return [
        f"{label} ({n + 1})" if labels.count(label) > 1 else label for n, label in enumerate(labels)
    ]


def current_effects(fit: Results) -> pd.DataFrame:
    """Indexed by their keys as text, so that a file's IDs match a frame's."""
    has_scores = fit.record.structure.has_scores
    table = fit.teacher_effects.query("years_since == 0") if has_scores else fit.event_effects
    return table.set_axis(pd.MultiIndex.from_frame(table.filter(KEYS).astype(str)))


def side_by_side(tables: Sequence[pd.DataFrame], column: str) -> pd.DataFrame:
    """One column of each table of current effects. Rows that only some tell apart are pooled."""
    keys = [key for key in KEYS if all(key in table.index.names for table in tables)]
    return pd.concat([table[column].groupby(level=keys).mean() for table in tables], axis=1)


def compare_fits(fits: Sequence[Results]) -> Comparison:
    untested = {
        (m, n): _why_untested(fits[m].record, fits[n].record, f"Fits {m + 1} and {n + 1}")
        for m, n in itertools.combinations(range(len(fits)), 2)
    }
    from scipy.special import chdtrc  # slow to load, and the report does without it

    if len({fit.record.structure.has_scores for fit in fits}) > 1:
        raise DataError(
            "A fit with score=None has no effects on scores to set beside another's. Compare it "
            "with others of its kind.",
            code="not-comparable",
        )
    named = dict(zip(distinct_labels(fits), fits, strict=True))
    columns = ["loglik", "loglik_error", "n_parameters", "aic", "bic", "converged", "singular"]
    table = pd.DataFrame([[getattr(fit, c) for c in columns] for fit in fits], list(named), columns)
    effects = side_by_side([current_effects(fit) for fit in fits], "estimate").set_axis(
        list(named), axis=1
    )
    if effects.dropna().empty:
        raise DataError(
            "These fits are of different data, with no teacher and year in common. Compare fits "
            "of the same teachers.",
            code="not-comparable",
        )
    tests, names, notes = [], list(named), list(filter(None, untested.values()))
    for m, n in itertools.permutations(range(len(fits)), 2):
        if untested[min(m, n), max(m, n)]:
            continue
        small_name, small, large_name, large = names[m], fits[m], names[n], fits[n]
        df = large.n_parameters - small.n_parameters
        if df > 0 and (boundary := _nesting(small.record, large.record)) is not None:
            statistic = 2 * (large.loglik - small.loglik)
            error = 2 * np.hypot(small.loglik_error, large.loglik_error)
            p_value = chdtrc(df, max(statistic, 0.0))
            boundary |= small.singular or large.singular
            if large.record.structure.has_baseline > small.record.structure.has_baseline:
                notes += [BASELINE_CAVEAT] * bool(large.record.model.lasting)
            tests.append((small_name, large_name, statistic, error, df, p_value, boundary))
    columns = ["smaller", "larger", "statistic", "statistic_error", "df", "p_value", "boundary"]
    return Comparison(
        table,
        effects.corr(),
        pd.DataFrame(tests, columns=columns),
        tuple(dict.fromkeys(notes)),
        named,
    )


def score_order(record: Record) -> np.ndarray:
    return _order(record, record.roster.scores)


def _order(record: Record, rows: Sittings) -> np.ndarray:
    """One that is the same whether IDs were read as text or as numbers."""
    return np.lexsort((rows.subject, rows.year, _text_ranks(record.roster.students)[rows.student]))


def _text_ranks(names: pd.Index) -> np.ndarray:
    return np.argsort(names.astype(str).argsort())


def _sorted_links(record: Record, links: Memberships) -> np.ndarray:
    students = _text_ranks(record.roster.students)[links.student]
    rows = np.stack(
        [links.share, _text_ranks(links.names)[links.member], links.subject, links.year, students]
    )
    return rows[:, np.lexsort(rows)]


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-13, atol=0)


def _same_covariates(first: Record, second: Record) -> bool:
    def columns(record: Record) -> Iterator[np.ndarray]:
        order = score_order(record)
        return (
            record.roster.fixed.x.column(n)[order] for n in np.argsort(record.roster.fixed.names)
        )

    is_as_wide = first.roster.fixed.x.shape == second.roster.fixed.x.shape
    return is_as_wide and all(map(_same, columns(first), columns(second)))


def _spans_covariates(large: Record, small: Record) -> bool:
    """Tell whether each column of the small model's X is a combination of the large model's."""

    def spans(wide: FixedColumns, narrow: FixedColumns, orders: list[np.ndarray]) -> bool:
        width = wide.shape[1]
        inner = triangle_of(wide, narrow, order=orders)[:, width:]
        left, whole = (np.linalg.norm(part, axis=0) for part in (inner[width:], inner))
        return bool(np.all(left <= 1e-8 * whole))

    orders = [score_order(large), score_order(small)]
    if not spans(large.roster.fixed.x, small.roster.fixed.x, orders):
        return False
    wide, narrow = large.roster.events, small.roster.events
    if wide is None or narrow is None:
        return True
    return spans(wide.x, narrow.x, [_order(large, wide), _order(small, narrow)])


def _events(record: Record) -> np.ndarray:
    events = record.roster.events
    return np.zeros(0) if events is None else events.is_yes[_order(record, events)]


def _why_untested(first: Record, other: Record, both: str) -> str | None:
    """Refuses a pair that is of the same scores, and seems to ask for a test that cannot be."""

    def scores(record: Record) -> np.ndarray:
        roster = record.roster
        errors = (
            np.zeros(len(roster.scores.y)) if roster.scores.error is None else roster.scores.error
        )
        return np.stack([roster.scores.y, roster.scores.year, errors])[:, score_order(record)]

    if first.is_corrected or other.is_corrected:
        return (
            "A fit whose slopes are corrected for measurement error maximises no likelihood, so "
            "its log-likelihood, AIC and BIC are no basis for a test."
        )
    links = [_sorted_links(record, record.roster.teachers) for record in (first, other)]
    is_alike = (not first.roster.is_lagged) == (not other.roster.is_lagged)
    if not (is_alike and _same(scores(first), scores(other)) and _same(*links)):
        return (
            f"{both} are of different data ({len(first.roster.scores.y):,} and {len(other.roster.scores.y):,} "
            "scores, with their links and errors), so their log-likelihoods, AIC and BIC cannot be "
            "compared, and there is no test."
        )
    if not np.array_equal(_events(first), _events(other)):
        return (
            f"{both} are not of the same outcomes or absences, so their log-likelihoods, AIC and "
            "BIC cannot be compared, and there is no test."
        )
    if first.model.reml != other.model.reml:
        raise DataError(
            "ML and REML likelihoods cannot be compared. Use the same reml= for all.",
            code="not-comparable",
        )
    if first.model.reml and not _same_covariates(first, other):
        raise DataError(
            f"{both} are REML fits with different fixed effects, so their likelihoods cannot be "
            "compared. Fit both with reml=False.",
            code="not-comparable",
        )
    return None


def _nesting(small: Record, large: Record) -> bool | None:
    """None if `small` is no special case of `large`; else whether it is on its boundary."""
    a, b = small.model, large.model
    slopes, more_slopes = set(small.roster.options.slopes), set(large.roster.options.slopes)
    if a.recurring != b.recurring or not (slopes <= more_slopes and set(a.groups) <= set(b.groups)):
        return None
    if large.roster.options.missing not in (small.roster.options.missing, "both"):
        return None
    is_apart, is_apart_too = small.structure.has_baseline, large.structure.has_baseline
    if is_apart != is_apart_too and (is_apart or a.lasting or a.recurring):
        return None
    ours, theirs = small.persistence, large.persistence
    # Where later effects are their own, no slope persists, and a lasting part goes by lag alone.
    is_carried = theirs.has_later_effects and ours.persists and not ours.has_later_effects
    memory, more_memory = (bool(m.lasting) + m.drifts for m in (a, b))
    if memory > more_memory or (
        is_carried and (slopes or (a.lasting and ours.has_parameters_by_lag))
    ):
        return None
    for name in a.groups:
        first, second = (_sorted_links(r, r.roster.groups[name]) for r in (small, large))
        if not np.array_equal(first, second):
            return None
    stages = [each.roster.scores.stage[score_order(each)] for each in (small, large)]
    if not (np.array_equal(stages[0], stages[1]) and _spans_covariates(large, small)):
        return None
    steps = [_within(ours, theirs), _within(small.structure.residual, large.structure.residual)]
    steps += [_within(*(find_persistence(m.groups[name]) for m in (a, b))) for name in a.groups]
    if (a.across_subjects, b.across_subjects) == ("correlated", "independent"):
        return None
    if None in steps:
        return None
    return (
        any(steps) or slopes < more_slopes or len(a.groups) < len(b.groups) or memory < more_memory
    )


def _within(small: Persistence | Residual, large: Persistence | Residual) -> bool | None:
    """As `_nesting`. Either of the two may say so."""
    if small.name == large.name:
        return False
    return small.within.get(large.name, large.holds.get(small.name))
