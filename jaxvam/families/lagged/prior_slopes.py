"""The lagged model's own columns of X: its slopes on earlier scores, and on their context.

Each subject has a set of these in each group of `roster.priors`.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.fixed_columns import FixedColumns, compact
from jaxvam.errors import DataError, Message
from jaxvam.families.lagged.calibration import expected_true_scores, is_calibrated
from jaxvam.families.lagged.context import context_columns
from jaxvam.families.lagged.priors import Priors
from jaxvam.limits import MAX_WITH_SLOPES
from jaxvam.roster.formula.derived import Prior, as_written, prior_title
from jaxvam.roster.formula.estimable import of_full_rank
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, quoted
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table, counted

MANY_SUBJECTS = 4  # beyond these, the ratings model takes one earlier score of each other subject


def with_slopes(
    table: Table,
    roster: Roster,
    formula: Formula,
    regression: Regression,
    priors: Priors,
    counts: Bool[np.ndarray, " scores"],
) -> tuple[Regression, Int[np.ndarray, "groups subjects priors"]]:
    """Add the slopes to the regression of the scores that count, and give each prior's place in X.

    They stand after the formula's terms, except those in prior(), which may repeat them.
    """
    n_priors = priors.values.shape[1]
    context = context_columns(roster)
    earlier = expected_true_scores(roster, priors) if is_calibrated(roster) else priors.values
    values = np.column_stack([earlier, *context.values()])[counts]
    kind = (
        priors.gap_group[priors.gap[counts]] * roster.tests.n_subjects
        + roster.scores.subject[counts]
    )
    example = np.full((priors.gap_group.max() + 1, roster.tests.n_subjects), -1)
    example.ravel()[kind] = np.arange(len(kind))
    has_slope = _choose_slopes(roster, values, n_priors, kind, example)

    titles = [*_prior_titles(roster, n_priors), *context]
    stages = roster.scores.stage[counts][example]
    slopes = {}
    for subject, group, column in np.argwhere(has_slope.swapaxes(0, 1)).tolist():
        owner = _owner_name(roster, subject, stages[group, subject], priors.bridged[group])
        slopes[group, subject, column] = f"{owner}:{titles[column]}"
    n_formula = len(regression.names)
    width = n_formula + len(slopes)
    _require_few(roster, width)

    places = np.full(has_slope.shape, -1, np.int32)
    for n, key in enumerate(slopes):
        places[key] = n
    columns = places.reshape(example.size, -1)[kind]
    is_entry = columns >= 0
    bounds = np.append(0, is_entry.sum(1).cumsum()).astype(np.int32)
    entries = (values[is_entry], columns[is_entry], bounds)
    rest, x = compact(sparse.csr_array(entries, (len(kind), len(slopes)))), regression.x
    del earlier, values, columns, is_entry, entries
    rest = compact(sparse.hstack([x.rest, rest], "csr")) if x.rest.shape[1] else rest

    last = _terms_in_priors(roster, formula, regression, priors)
    order = [*(n for n in range(n_formula) if n not in last), *range(n_formula, width), *last]
    names = [*regression.names, *slopes.values()]
    factors = regression.factors or [frozenset()] * n_formula
    factors = factors + [frozenset([name]) for name in slopes.values()]
    regression.encoding["after_slopes"] = last
    regression = regression._replace(
        x=FixedColumns(x.cell, rest, np.argsort(order)[[*x.places, *range(n_formula, width)]]),
        names=[names[n] for n in order],
        factors=[factors[n] for n in order],
    )
    spare = [name for (*_, column), name in slopes.items() if column >= n_priors]
    spare += [names[n] for n in last]
    regression = of_full_rank(table, regression, list(map(regression.names.index, spare)))
    place_of = {name: place for place, name in enumerate(regression.names)}
    for name in (names[n] for n in last if names[n] not in place_of):
        table.notes.append(
            Message("left-out", f"{name} is left out: the slopes of prior= give it.")
        )
    for key, name in slopes.items():
        places[key] = place_of.get(name, -1)
    of_context = places[:, :, n_priors:]
    regression.encoding["context"] = of_context[of_context >= 0].tolist()
    return regression, places[:, :, :n_priors]


def _choose_slopes(
    roster: Roster,
    values: Float[np.ndarray, "scores columns"],
    n_priors: int,
    kind: Int[np.ndarray, " scores"],
    example: Int[np.ndarray, "groups subjects"],
) -> Bool[np.ndarray, "groups subjects columns"]:
    """Tell which of the priors, and of the columns of context after them, get a slope."""
    has_slope = (example >= 0)[:, :, None] & ~np.isnan(values[example])
    if roster.is_for_ratings and roster.tests.n_subjects > MANY_SUBJECTS:
        subject, back = np.divmod(np.arange(n_priors), n_priors // roster.tests.n_subjects)
        is_own = subject == np.arange(roster.tests.n_subjects)[:, None]
        has_slope[:, :, :n_priors] &= is_own | (back == 0)
    for column in range(n_priors, values.shape[1]):
        differs = values[:, column] != values[example.ravel()[kind], column]
        n_differing = np.bincount(kind, differs, example.size).reshape(example.shape)
        has_slope[:, :, column] &= n_differing > 0
    return has_slope


def _prior_titles(roster: Roster, n_priors: int) -> list[str]:
    subjects = [None] if roster.tests.subjects is None else roster.tests.subjects
    years_back = range(1, n_priors // roster.tests.n_subjects + 1)
    return [f"prior({prior_title(name, back)})" for name in subjects for back in years_back]


def _owner_name(roster: Roster, subject: int, stage: int, years: list[int]) -> str:
    """Name a slope's scores as formulaic would. Any `years` are those after an untested one."""
    roles = roster.options.roles
    levels = (
        {} if roster.tests.subjects is None else {roles["subject"]: roster.tests.subjects[subject]}
    )
    levels[roles[roster.tests.stage_word]] = roster.tests.stages[stage]
    if years:
        levels[roles["year"]] = ", ".join(map(str, roster.tests.years[years]))
    return ":".join(f"C({quoted(name)})[{level}]" for name, level in levels.items())


def _require_few(roster: Roster, n_fixed: int) -> None:
    if n_fixed > MAX_WITH_SLOPES:
        raise DataError(
            "Each subject and grade has a slope on each earlier score. With "
            f"prior={roster.options.prior} and {counted(roster.tests.n_subjects, 'subject')}, that makes "
            f"{n_fixed:,} fixed effects, and the limit is {MAX_WITH_SLOPES:,}. Give a smaller "
            "prior=, or fit some subjects or grades at a time, with where=.",
            code="too-large",
        )


def _terms_in_priors(
    roster: Roster, formula: Formula, regression: Regression, priors: Priors
) -> list[int]:
    """Return the formula's columns that hold a student's own prior(), which are not corrected."""
    own = [name for name, derived in formula.derived.items() if isinstance(derived, Prior)]
    places = [
        place
        for place, name in enumerate(regression.names)
        if any(name.count(prior) > name.count(f"class_mean[{prior}]") for prior in own)
    ]
    if places and (priors.variances.any() if roster.is_for_ratings else roster.options.has_errors):
        remedy = "error= and reliability="
        if roster.is_for_ratings:
            remedy = "fit the lagged model without a correction, by persistence='ZP'"
        raise DataError(
            "The correction for measurement error is of straight slopes, and cannot reach the "
            f"formula's {as_written(regression.names[places[0]], formula.derived)}. Leave that "
            f"term out, or {remedy}. class_mean(prior()) may stay.",
            code="unsuitable-model",
        )
    return places
