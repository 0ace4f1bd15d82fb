"""The fixed effects of a roster. Under `prior=`, also which of its scores count."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.errors import DataError, Message
from jaxvam.limits import MAX_FIXED_EFFECTS
from jaxvam.roster.derived_columns import with_derived
from jaxvam.roster.formula.alone import too_wide
from jaxvam.roster.formula.columns import FixedColumns, compact
from jaxvam.roster.formula.derived import Prior, as_written, prior_title
from jaxvam.roster.formula.estimable import checked_regression, of_full_rank, require_spare_scores
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, quoted
from jaxvam.roster.keys import Cells
from jaxvam.roster.priors import REASONS, Priors, earlier_scores, earlier_years, find_priors
from jaxvam.roster.roster import Lagged, Roster
from jaxvam.roster.unused import NO_COVARIATE
from jaxvam.tables.ids import recode
from jaxvam.tables.table import Table, counted, listing

SAME_SCORE, LEAST_PAIRS, MOST_EXAMINED = 0.99, 20, 20_000  # a correlation; and scores

Values = Float[np.ndarray, " scores"]


def with_fixed_effects(
    table: Table,
    roster: Roster,
    formula: Formula,
    values: pd.DataFrame,
    row: Int[np.ndarray, " scores"],
) -> Roster:
    """`roster` has every score and no X. `values` and `row` are its scores' columns and rows."""
    encoding: Json = {"earlier_scores": _earlier_scores_among(roster, formula, values)}
    priors = None if roster.options.prior is None else find_priors(roster)
    counts = np.ones(len(roster.y), bool)
    if priors is not None:
        counts = (priors.reason < 0) & values[formula.covariates].notna().all(axis=1).to_numpy()
        _require_every_subject(roster, counts)
    if formula.derived:
        _require_derivable(roster, formula, values, priors)
        values = with_derived(roster, roster, formula.derived, values, priors and priors.values)
        # Where a grade has no such prior, the cell's mean takes up whatever stands for it.
        means = {name: float(np.nan_to_num(values[name].mean())) for name in formula.derived}
        values = values.fillna(means)
        spans = {n: [m, *values[n][counts].agg(["min", "max"])] for n, m in means.items()}
        encoding |= {"is_derived": True, "derived": spans}
    if priors is None:
        regression = checked_regression(table, formula, values, row)._replace(y=roster.y)
    else:
        kept = values[counts].reset_index(drop=True)
        regression = checked_regression(table, formula, kept, row[counts])._replace(
            y=roster.y[counts]
        )
        regression, places = _with_slopes(table, roster, formula, regression, priors, counts)
        priors = priors._replace(values=np.empty((0, 0)))  # X has them now
        roster = _of_counted(table, roster, priors, counts, places)
    if priors is None and formula.right is not None:
        regression = of_full_rank(table, regression)
    require_spare_scores(*regression.x.shape)
    return replace(
        roster,
        x=regression.x,
        fixed_names=[as_written(name, formula.derived) for name in regression.names],
        encoding=regression.encoding | encoding | roster.encoding,
    )


def latest_covariates(
    roster: Roster, variables: pd.DataFrame, cells: Cells
) -> dict[str, Float[np.ndarray, "students subjects"]]:
    """See `Roster.latest`. `variables` has a row for each of the cells', scored or not."""
    roles, found = list(map(roster.encoding.get, ("year", "grade", "subject"))), {}
    for name, levels in roster.encoding["covariates"].items():
        if name in roles:
            continue
        column = variables[name]
        if levels is not None:
            codes = column.cat.set_categories(pd.Index(levels, dtype=object)).cat.codes
            column = codes.where(codes >= 0)
        values = column.to_numpy(float)
        rows = np.flatnonzero(cells.placed & np.isfinite(values))
        rows = rows[
            np.lexsort((values[rows], cells.year.codes[rows]))
        ]  # the last to be written stays
        student, _, subject = cells.split(cells.number()[rows])
        found[name] = np.full((len(roster.students), roster.n_subjects), np.nan)
        found[name][student, subject] = values[rows]
    return found


def _require_every_subject(roster: Roster, counts: Bool[np.ndarray, " scores"]) -> None:
    if (lacking := np.bincount(roster.subject[counts], minlength=roster.n_subjects) == 0).any():
        which = "" if roster.subjects is None else f" of {listing(roster.subjects[lacking])}"
        raise DataError(
            f"No score{which} has the earlier scores and the covariates that it needs. Give "
            "needs_prior='any' to rest it on other subjects, or leave it out with where=.",
            code="no-earlier-scores",
        )


def _earlier_scores_among(roster: Roster, formula: Formula, values: pd.DataFrame) -> list[str]:
    """The covariates that, test by test, are the student's last score in some subject."""
    names = [name for name in formula.covariates if values[name].dtype.kind == "f"]
    if not names or roster.options.prior is not None:
        return []
    some = slice(None, None, 1 + len(roster.y) // MOST_EXAMINED)
    earlier = np.append(roster.y, np.nan)[earlier_scores(roster, earlier_years(roster, 1))[some]]
    test = [each[some] for each in (roster.year, roster.stage, roster.subject)]
    own = earlier[np.arange(len(earlier)), roster.subject[some]]
    found = []
    for name in names:
        for before in (own, *earlier.T):
            both = pd.DataFrame({"given": values[name].to_numpy()[some], "before": before})
            tests = both.where(both.notna().all(axis=1), axis=0).groupby(test)
            both = ((both - tests.transform("mean")) / tests.transform("std")).dropna()
            if len(both) >= LEAST_PAIRS and both.corr().iloc[0, 1] > SAME_SCORE:
                found.append(name)
    return list(dict.fromkeys(found))


def _require_derivable(
    roster: Roster, formula: Formula, values: pd.DataFrame, priors: Priors | None
) -> None:
    names = [] if roster.subjects is None else list(map(str, roster.subjects))
    for wanted in formula.derived.values():
        if not isinstance(wanted, Prior):
            if wanted.column in values and values[wanted.column].dtype.kind not in "fi":
                raise DataError(
                    f"class_mean() needs numbers, and column {wanted.column!r} holds categories. "
                    "Make a column of 0 and 1 from it.",
                    code="bad-formula",
                )
        elif priors is None or not 1 <= wanted.back <= priors.values.shape[1] // roster.n_subjects:
            raise DataError(
                f"The formula's prior({prior_title(*wanted)}) needs scores from that many years "
                f"back. Give prior={max(1, wanted.back)} or more, with data that has them.",
                code="bad-formula",
            )
        elif wanted.subject is not None and wanted.subject not in names:
            remedy = (
                f"Use one of {listing(names, 20)}." if names else "With one subject, write prior()."
            )
            raise DataError(
                f"The formula's prior() names {wanted.subject!r}, which is no subject. {remedy}",
                code="bad-formula",
            )


def _with_slopes(
    table: Table,
    roster: Roster,
    formula: Formula,
    regression: Regression,
    priors: Priors,
    counts: Bool[np.ndarray, " scores"],
) -> tuple[Regression, Int[np.ndarray, "groups subjects priors"]]:
    """And each slope's place in X. They stand before the formula's terms in prior()."""
    group, n_priors = priors.gap_group[priors.gap[counts]], priors.values.shape[1]
    kind = group * roster.n_subjects + roster.subject[counts]
    example = np.full((priors.gap_group.max() + 1, roster.n_subjects), -1)
    example.ravel()[kind] = np.flatnonzero(counts)
    has_slope = (example >= 0)[:, :, None] & ~np.isnan(priors.values[example])
    slopes = {
        (g, s, p): _slope_name(
            roster, s, roster.stage[example[g, s]], priors.bridged[g], p, n_priors
        )
        for s, g, p in np.argwhere(has_slope.swapaxes(0, 1)).tolist()
    }
    if (width := len(regression.names) + len(slopes)) > MAX_FIXED_EFFECTS:
        raise too_wide(f"With prior={roster.options.prior}, the model has", width)

    own = [name for name, each in formula.derived.items() if isinstance(each, Prior)]
    last = [
        n
        for n, name in enumerate(regression.names)
        if any(name.count(each) > name.count(f"class_mean[{each}]") for each in own)
    ]
    if last and roster.options.has_errors:
        raise DataError(
            "The correction for measurement error is of straight slopes, and cannot reach the "
            f"formula's {as_written(regression.names[last[0]], formula.derived)}. Leave that term "
            "out, or error= and reliability=. class_mean(prior()) may stay.",
            code="unsuitable-model",
        )
    first, n_own = [n for n in range(len(regression.names)) if n not in last], len(regression.names)
    order = [*first, *range(n_own, width), *last]
    names = [*regression.names, *slopes.values()]
    factors = (regression.factors or [frozenset()] * n_own) + [
        frozenset([n]) for n in names[n_own:]
    ]

    places = np.full(has_slope.shape, -1, np.int32)
    for n, key in enumerate(slopes):
        places[key] = n
    columns = places.reshape(-1, n_priors)[kind]
    is_entry = np.zeros(priors.values.shape, bool)
    is_entry[counts] = columns >= 0
    entries = (priors.values[is_entry], columns[columns >= 0])
    bounds = np.append(0, (columns >= 0).sum(1).cumsum()).astype(np.int32)
    rest, x = compact(sparse.csr_array((*entries, bounds), (len(kind), len(slopes)))), regression.x
    rest = compact(sparse.hstack([x.rest, rest], "csr")) if x.rest.shape[1] else rest
    x = FixedColumns(x.cell, rest, np.argsort(order)[[*x.places, *range(n_own, width)]])
    regression.encoding["after_slopes"] = last
    regression = regression._replace(
        x=x, names=[names[n] for n in order], factors=[factors[n] for n in order]
    )
    regression = of_full_rank(table, regression, len(last))
    for key, name in slopes.items():
        places[key] = regression.names.index(name)
    return regression, places


def _slope_name(
    roster: Roster, subject: int, stage: int, years: list[int], prior: int, n_priors: int
) -> str:
    earlier, back = divmod(prior, n_priors // roster.n_subjects)
    roles = roster.options.roles
    levels = {} if roster.subjects is None else {roles["subject"]: roster.subjects[subject]}
    levels[roles[roster.stage_word]] = roster.stages[stage]
    levels |= {roles["year"]: ", ".join(map(str, roster.years[years]))} if years else {}
    title = prior_title(None if roster.subjects is None else roster.subjects[earlier], back + 1)
    return ":".join(
        [*(f"C({quoted(name)})[{level}]" for name, level in levels.items()), f"prior({title})"]
    )


def _of_counted(
    table: Table,
    roster: Roster,
    priors: Priors,
    counts: Bool[np.ndarray, " scores"],
    places: Int[np.ndarray, "groups subjects priors"],
) -> Roster:
    n_left = np.bincount(priors.reason + 1, minlength=1 + len(REASONS))[1:].tolist()
    fates = dict(zip(REASONS, n_left, strict=True))
    fates[NO_COVARIATE] = int(np.sum((priors.reason < 0) & ~counts))
    reasons = "; ".join(f"{n:,} {fate}" for fate, n in fates.items() if n)
    n_filled = np.sum(priors.tables[1].any((1, 2))[priors.gap[counts]])
    table.notes.append(
        Message(
            "left-out",
            f"Of {counted(len(counts), 'score')}, {counts.sum():,} count under prior=. The others "
            f"serve only as earlier scores: {reasons}."
            + f" For {n_filled:,} that count, a missing earlier score is filled in from the others."
            * bool(n_filled),
        )
    )
    every = (roster.student, roster.year, roster.subject, roster.stage, roster.y)
    lagged = Lagged(
        *every,
        priors.gap[counts],
        priors.variances[counts],
        places[priors.gap_group],
        *priors.tables,
    )
    fields = ("y", "student", "year", "subject", "stage", *["error"] * (roster.error is not None))
    return replace(
        roster,
        **{name: getattr(roster, name)[counts] for name in fields},
        row_score=recode(roster.row_score, np.where(counts, counts.cumsum() - 1, -1)),
        lagged=lagged,
        traits={name: replace(t, values=t.values[counts]) for name, t in roster.traits.items()},
    )
