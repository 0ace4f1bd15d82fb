"""The lagged model's own columns of X: its slopes on earlier scores, and on their context.

The *priors* (earlier scores) and the columns of context are together called *predictors*. Each
*set* of scores, as `families.lagged.priors` defines it, has its own slope on each predictor.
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
from jaxvam.roster.formula.derived import EarlierScore, as_written, prior_title
from jaxvam.roster.formula.estimable import of_full_rank
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, quoted
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table, count_of

MANY_SUBJECTS = 4  # beyond these, the ratings model takes one earlier score of each other subject

ScoreMask = Bool[np.ndarray, " observations"]
SlopeNames = dict[tuple[int, int, int], str]  # by group, subject and predictor, in the order of X


def with_slopes(
    table: Table,
    roster: Roster,
    formula: Formula,
    regression: Regression,
    priors: Priors,
    counts: ScoreMask,
) -> tuple[Regression, Int[np.ndarray, "groups subjects priors"]]:
    """Add the slopes to the regression of the scores that count, and give each prior's place in X.

    The slopes stand after the formula's terms, but before its terms in prior(). Such a term, or a
    slope on context, is dropped if it is a combination of earlier columns, the term with a note on
    `table`. A prior with no slope has place -1.
    """
    n_priors = priors.values.shape[1]
    columns, slopes = _slope_columns(roster, priors, counts)
    _require_few(roster, len(regression.names) + len(slopes))
    after_slopes = _terms_in_priors(roster, formula, regression, priors)
    terms = [regression.names[place] for place in after_slopes]
    regression = _with_columns(regression, columns, list(slopes.values()), after_slopes)
    del columns
    on_context = [name for (_, _, predictor), name in slopes.items() if predictor >= n_priors]
    optional = [regression.names.index(name) for name in on_context + terms]
    regression = of_full_rank(table, regression, optional)

    place_of = {name: place for place, name in enumerate(regression.names)}
    for name in terms:
        if name not in place_of:
            text = f"{name} is left out: the slopes of prior= give it."
            table.notes.append(Message("left-out", text))
    places = np.full((priors.gap_group.max() + 1, roster.tests.n_subjects, n_priors), -1, np.int32)
    context = []
    for (group, subject, predictor), name in sorted(slopes.items()):
        if predictor < n_priors:
            places[group, subject, predictor] = place_of.get(name, -1)
        elif name in place_of:
            context.append(place_of[name])
    regression.encoding.update(after_slopes=after_slopes, context=context)
    return regression, places


def _slope_columns(
    roster: Roster, priors: Priors, counts: ScoreMask
) -> tuple[sparse.csr_array, SlopeNames]:
    """Return the slopes' columns for the scores that count, and their names."""
    tests = roster.tests
    n_priors = priors.values.shape[1]
    context = context_columns(roster)
    earlier = expected_true_scores(roster, priors) if is_calibrated(roster) else priors.values
    predictors = np.column_stack([earlier, *context.values()])[counts]
    score_set = priors.score_sets(roster)[counts]
    example = np.full((priors.gap_group.max() + 1, tests.n_subjects), -1)  # a score of each set
    example.ravel()[score_set] = np.arange(len(score_set))
    has_slope = _choose_slopes(roster, predictors, n_priors, score_set, example)

    subjects = [None] if tests.subjects is None else tests.subjects
    years_back = range(1, n_priors // tests.n_subjects + 1)
    titles = [f"prior({prior_title(name, back)})" for name in subjects for back in years_back]
    titles += context
    stages = roster.scores.stage[counts][example]
    names: SlopeNames = {}
    position = np.full(has_slope.shape, -1, np.int32)
    for subject, group, predictor in np.argwhere(has_slope.swapaxes(0, 1)).tolist():
        position[group, subject, predictor] = len(names)
        of_set = _set_name(roster, subject, stages[group, subject], priors.bridged[group])
        names[group, subject, predictor] = f"{of_set}:{titles[predictor]}"

    column = position.reshape(example.size, -1)[score_set]
    is_entry = column >= 0
    bounds = np.append(0, is_entry.sum(1).cumsum()).astype(np.int32)
    entries = (predictors[is_entry], column[is_entry], bounds)
    return compact(sparse.csr_array(entries, (len(score_set), len(names)))), names


def _choose_slopes(
    roster: Roster,
    predictors: Float[np.ndarray, "scores predictors"],
    n_priors: int,
    score_set: Int[np.ndarray, " scores"],
    example: Int[np.ndarray, "groups subjects"],
) -> Bool[np.ndarray, "groups subjects predictors"]:
    """Tell which slopes each set has: on the priors that it has, and on context that varies."""
    n_subjects = roster.tests.n_subjects
    has_slope = (example >= 0)[:, :, None] & ~np.isnan(predictors[example])
    if roster.is_for_ratings and n_subjects > MANY_SUBJECTS:
        subject, back = np.divmod(np.arange(n_priors), n_priors // n_subjects)
        has_slope[:, :, :n_priors] &= (subject == np.arange(n_subjects)[:, None]) | (back == 0)
    for n in range(n_priors, predictors.shape[1]):
        differs = predictors[:, n] != predictors[example.ravel()[score_set], n]
        n_differing = np.bincount(score_set, differs, example.size)
        has_slope[:, :, n] &= n_differing.reshape(example.shape) > 0
    return has_slope


def _set_name(roster: Roster, subject: int, stage: int, years: list[int]) -> str:
    """Name a set of scores as formulaic would, with its `years` if they follow an untested one."""
    tests, roles = roster.tests, roster.options.roles
    levels = {} if tests.subjects is None else {roles["subject"]: tests.subjects[subject]}
    levels[roles[tests.stage_word]] = tests.stages[stage]
    if years:
        levels[roles["year"]] = ", ".join(map(str, tests.years[years]))
    return ":".join(f"C({quoted(name)})[{level}]" for name, level in levels.items())


def _with_columns(
    regression: Regression, columns: sparse.csr_array, names: list[str], last: list[int]
) -> Regression:
    """Add named columns to the regression, and then move its own `last` ones behind them."""
    x = regression.x
    added = range(x.shape[1], x.shape[1] + len(names))
    order = [*(place for place in range(x.shape[1]) if place not in last), *added, *last]
    rest = compact(sparse.hstack([x.rest, columns], "csr")) if x.rest.shape[1] else columns
    factors = regression.factors + [frozenset([name]) for name in names]
    names = regression.names + names
    return regression._replace(
        x=FixedColumns(x.cell, rest, np.argsort(order)[[*x.places, *added]]),
        names=[names[place] for place in order],
        factors=[factors[place] for place in order],
    )


def _require_few(roster: Roster, n_fixed: int) -> None:
    if n_fixed > MAX_WITH_SLOPES:
        raise DataError(
            "Each subject and grade has a slope on each earlier score. With "
            f"prior={roster.options.prior} and {count_of(roster.tests.n_subjects, 'subject')}, "
            f"that makes {n_fixed:,} fixed effects, and the limit is {MAX_WITH_SLOPES:,}. Give a "
            "smaller prior=, or fit some subjects or grades at a time, with where=.",
            code="too-large",
        )


def _terms_in_priors(
    roster: Roster, formula: Formula, regression: Regression, priors: Priors
) -> list[int]:
    """Return the places of the formula's columns that hold a student's own prior().

    They cannot be corrected for measurement error, so a fit that corrects its slopes refuses them.
    """
    calls = [name for name, call in formula.derived.items() if isinstance(call, EarlierScore)]
    places = [
        place
        for place, name in enumerate(regression.names)
        if any(name.count(prior) > name.count(f"class_mean[{prior}]") for prior in calls)
    ]
    if places and (priors.variances.any() if roster.is_for_ratings else roster.options.has_errors):
        raise DataError(
            "The correction for measurement error is of straight slopes, and cannot reach the "
            f"formula's {as_written(regression.names[places[0]], formula.derived)}. Leave that "
            "term out, or fit without a correction: with persistence='ZP', and no error= or "
            "reliability=. class_mean(prior()) may stay.",
            code="unsuitable-model",
        )
    return places
