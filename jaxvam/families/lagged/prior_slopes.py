"""The lagged model's own columns of X: its slopes on earlier scores, and on their context.

Each *set* of scores, as `families.lagged.priors` defines it, has its own slope on each of its
*priors* (earlier scores), and a mean of its own if it is one of several paths. The paths of a stage
share their slopes on context. The priors, the context and that mean are together the *predictors*.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.fixed_columns import FixedColumns, compact
from jaxvam.errors import DataError, Message
from jaxvam.families.lagged.account import prior_names
from jaxvam.families.lagged.calibration import expected_true_scores, is_calibrated
from jaxvam.families.lagged.context import context_columns
from jaxvam.families.lagged.priors import Group, Priors
from jaxvam.limits import MAX_WITH_SLOPES
from jaxvam.roster.formula.derived import EarlierScore, as_written, prior_title
from jaxvam.roster.formula.estimable import of_full_rank
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, quoted
from jaxvam.roster.history import prior_lags
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table, count_of

ScoreMask = Bool[np.ndarray, " observations"]
Places = Int[np.ndarray, "groups subjects predictors"]  # of each slope, or -1 where there is none


def with_slopes(
    table: Table,
    roster: Roster,
    formula: Formula,
    regression: Regression,
    priors: Priors,
    counts: ScoreMask,
) -> tuple[Regression, Int[np.ndarray, "groups subjects priors"]]:
    """Add the slopes to the regression of the scores that count, and give each prior's place in X.

    The slopes stand after the formula's terms, but before its terms in prior(). Such a term is
    dropped, with a note on `table`, if it is a combination of earlier columns. So is a slope on
    context, and in the ratings model any slope. A prior with no slope has place -1.
    """
    n_priors = priors.values.shape[1]
    context = context_columns(roster, priors)
    earlier = expected_true_scores(roster, priors) if is_calibrated(roster) else priors.values
    predictors = np.column_stack([earlier, *context.values(), np.ones(len(counts))])[counts]
    positions, names = _name_slopes(roster, priors, list(context))
    columns = _slope_columns(predictors, positions, priors.score_sets(roster)[counts], len(names))
    del earlier, predictors, context
    is_used = np.bincount(columns.indices, columns.data != 0, len(names)) > 0
    used_names = [name for name, used in zip(names, is_used, strict=True) if used]
    _require_few(roster, len(regression.names) + len(used_names))

    after_slopes = _terms_in_priors(roster, formula, regression, priors)
    terms = [regression.names[place] for place in after_slopes]
    columns = compact(columns if is_used.all() else columns[:, is_used])
    regression = _with_columns(regression, columns, used_names, after_slopes)
    del columns
    may_go = positions[..., 0 if roster.is_for_ratings else n_priors :]
    optional = {*terms, *(names[position] for position in may_go[may_go >= 0])}
    regression = of_full_rank(
        table,
        regression,
        [place for place, name in enumerate(regression.names) if name in optional],
    )

    place_of = {name: place for place, name in enumerate(regression.names)}
    for name in terms:
        if name not in place_of:
            text = f"{name} is left out: the slopes of prior= give it."
            table.notes.append(Message("left-out", text))
    places = np.array([*(place_of.get(name, -1) for name in names), -1], np.int32)[positions]
    on_context = np.unique(places[..., n_priors:-1])
    regression.encoding.update(
        after_slopes=after_slopes,
        context=on_context[on_context >= 0].tolist(),
        path_means=places[priors.gap_group, :, -1].tolist(),
    )
    return regression, places[..., :n_priors]


def _name_slopes(roster: Roster, priors: Priors, context: list[str]) -> tuple[Places, list[str]]:
    """Return the position of each set's slope on each predictor, and the slopes' names in order."""
    tests, lags = roster.tests, prior_lags(roster)
    n_priors = priors.values.shape[1]
    subjects = [None] if tests.subjects is None else tests.subjects
    tests_back = range(1, n_priors // tests.n_subjects + 1)
    titles = [f"prior({prior_title(name, back)})" for name in subjects for back in tests_back]
    positions = np.full((len(priors.groups), tests.n_subjects, n_priors + len(context) + 1), -1)
    names: dict[str, int] = {}
    seen: set[str] = set()
    for subject in range(tests.n_subjects):
        for number, group in enumerate(priors.groups):
            if subject not in group.slopes:
                continue
            of_stage = _set_name(roster, subject, group)
            of_set = of_stage + _path_name(group, prior_names(tests, lags, group))
            named = {prior: f"{of_set}:{titles[prior]}" for prior in sorted(group.slopes[subject])}
            named |= {n: f"{of_stage}:{title}" for n, title in enumerate(context, n_priors)}
            if of_stage in seen:  # the first path has the test's own mean
                named[-1] = of_set
            seen.add(of_stage)
            for predictor, name in named.items():
                positions[number, subject, predictor] = names.setdefault(name, len(names))
    return positions, list(names)


def _slope_columns(
    predictors: Float[np.ndarray, "scores predictors"],
    positions: Places,
    score_set: Int[np.ndarray, " scores"],
    n_slopes: int,
) -> sparse.csr_array:
    """Return a column for each slope, with its predictor in the rows of the sets that have it."""
    column = positions.reshape(-1, predictors.shape[1]).astype(np.int32)[score_set]
    is_entry = column >= 0
    bounds = np.append(0, is_entry.sum(1).cumsum()).astype(np.int32)
    entries = (predictors[is_entry], column[is_entry], bounds)
    columns = sparse.csr_array(entries, (len(score_set), n_slopes))
    columns.sort_indices()
    return columns


def _set_name(roster: Roster, subject: int, group: Group) -> str:
    """Name a set of scores as formulaic would, with its years if they follow an untested one."""
    tests, roles = roster.tests, roster.options.roles
    levels = {} if tests.subjects is None else {roles["subject"]: tests.subjects[subject]}
    levels[roles[tests.stage_word]] = tests.stages[group.stage]
    if group.is_bridged:
        levels[roles["year"]] = ", ".join(map(str, tests.years[sorted(group.years)]))
    return ":".join(f"C({quoted(name)})[{level}]" for name, level in levels.items())


def _path_name(group: Group, names: dict[int, str]) -> str:
    """Return what a path adds to its sets' names, such as ":path[with algebra 8]"."""
    choices = (f"{'with' if has_it else 'without'} {names[prior]}" for prior, has_it in group.path)
    return f":path[{', '.join(choices)}]" if group.path else ""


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
