"""Whether two fits are of the same data, and whether one's model is a special case of the other's.

A likelihood-ratio test needs both. Such a special case is *nested* in the larger model. It is on
the *boundary* if it sets a variance to zero, or puts another parameter at one of its limits.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.data.fixed_columns import FixedColumns, triangle_of
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError
from jaxvam.model.persistence import find_persistence
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.residual.base import Residual
from jaxvam.results.record import FitRecord


def _text_ranks(ids: pd.Index) -> Int[np.ndarray, " ids"]:
    return np.argsort(ids.astype(str).argsort())


def _order(record: FitRecord, rows: Sittings) -> Int[np.ndarray, " rows"]:
    """Return an order of the rows that is the same whether IDs were read as text or as numbers."""
    return np.lexsort((rows.subject, rows.year, _text_ranks(record.roster.students)[rows.student]))


def score_order(record: FitRecord) -> Int[np.ndarray, " scores"]:
    """Return the order in which any two fits of the same data have the same scores."""
    return _order(record, record.roster.scores)


def _sorted_scores(record: FitRecord) -> Float[np.ndarray, "4 scores"]:
    scores = record.roster.scores
    errors = np.zeros(len(scores)) if scores.error is None else scores.error
    weights = np.ones(len(scores)) if scores.precision is None else scores.precision
    return np.stack([scores.y, scores.year, errors, weights])[:, score_order(record)]


def _sorted_links(record: FitRecord, links: Memberships) -> Float[np.ndarray, "5 links"]:
    student = _text_ranks(record.roster.students)[links.student]
    member = _text_ranks(links.names)[links.member]
    columns = np.stack([links.share, member, links.subject, links.year, student])
    return columns[:, np.lexsort(columns)]


def _sorted_events(record: FitRecord) -> np.ndarray:
    events = record.roster.events
    return np.zeros(0) if events is None else events.value[_order(record, events)]


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-13, atol=0)


def _have_same_x(first: FitRecord, second: FitRecord) -> bool:
    """Tell whether two fits of the same scores have the same columns of X, in any order."""
    ours, theirs = first.roster.fixed, second.roster.fixed
    our_rows, their_rows = score_order(first), score_order(second)
    return ours.x.shape == theirs.x.shape and all(
        _are_close(ours.x.column(m)[our_rows], theirs.x.column(n)[their_rows])
        for m, n in zip(np.argsort(ours.names), np.argsort(theirs.names), strict=True)
    )


def why_no_test(first: FitRecord, second: FitRecord, both: str) -> str | None:
    """Say why two fits' likelihoods cannot be compared, or return None. `both` names the pair.

    Fits of the same data that mix ML and REML, or REML with different X, raise an error instead.
    """
    if not (first.maximises_likelihood and second.maximises_likelihood):
        return (
            "A fit whose slopes are corrected for measurement error, or taken from within "
            "teachers, maximises no likelihood, so its log-likelihood, AIC and BIC are no basis "
            "for a test."
        )
    pair = (first, second)
    if not (
        first.follows_cohorts == second.follows_cohorts
        and _are_close(*map(_sorted_scores, pair))
        and _are_close(*(_sorted_links(record, record.roster.teachers) for record in pair))
        and _are_close(*map(_sorted_events, pair))
    ):
        return (
            f"{both} are of different data ({len(first.roster.scores):,} and "
            f"{len(second.roster.scores):,} scores, with their links and errors, and any outcomes "
            "or absences). Their log-likelihoods, AIC and BIC cannot be compared, and there is no "
            "test."
        )
    if first.model.reml != second.model.reml:
        raise DataError(
            "ML and REML likelihoods cannot be compared. Use the same reml= for all.",
            code="not-comparable",
        )
    if first.model.reml and not _have_same_x(first, second):
        raise DataError(
            f"{both} are REML fits with different fixed effects, so their likelihoods cannot be "
            "compared. Fit both with reml=False.",
            code="not-comparable",
        )
    return None


def _spans(wide: FixedColumns, narrow: FixedColumns, orders: list[np.ndarray]) -> bool:
    """Tell whether each column of `narrow` is a combination of `wide`'s, with rows so ordered."""
    n_wide = wide.shape[1]
    rotated = triangle_of(wide, narrow, order=orders)[:, n_wide:]
    unexplained = np.linalg.norm(rotated[n_wide:], axis=0)
    return bool(np.all(unexplained <= 1e-8 * np.linalg.norm(rotated, axis=0)))


def _are_inputs_nested(small: FitRecord, large: FitRecord) -> bool:
    """Tell whether the large fit has the small fit's groups and stages, and spans its X."""
    for name in small.model.groups:
        links = [_sorted_links(record, record.roster.groups[name]) for record in (small, large)]
        if not np.array_equal(links[0], links[1]):
            return False
    orders = [score_order(large), score_order(small)]
    same_stages = large.roster.scores.stage[orders[0]] == small.roster.scores.stage[orders[1]]
    if not (same_stages.all() and _spans(large.roster.fixed.x, small.roster.fixed.x, orders)):
        return False
    wide, narrow = large.roster.events, small.roster.events
    if wide is None or narrow is None:
        return True
    return _spans(wide.x, narrow.x, [_order(large, wide), _order(small, narrow)])


def _additions(record: FitRecord) -> set[tuple[str, str]]:
    """Return the optional parts of a model, each of which vanishes at the limit of a parameter."""
    parts = {("slope", name) for name in record.roster.options.slopes}
    parts |= {("group", name) for name in record.model.groups}
    return parts | {("part", name) for name in ("lasting", "drifts") if getattr(record.model, name)}


def _are_options_nested(small: FitRecord, large: FitRecord) -> bool:
    """Tell whether the large model has each of the small one's parts, in a form that holds it."""
    model = small.model
    if model.recurring != large.model.recurring or not _additions(small) <= _additions(large):
        return False
    if large.roster.options.missing not in (small.roster.options.missing, "both"):
        return False
    if (model.across_subjects, large.model.across_subjects) == ("correlated", "independent"):
        return False
    if small.structure.has_baseline != large.structure.has_baseline and (
        small.structure.has_baseline or model.lasting or model.recurring
    ):
        return False
    # Where later effects are their own, no slope persists, and a lasting part goes by lag alone.
    persistence = small.persistence
    carries_forward = persistence.persists and not persistence.has_later_effects
    loses_something = small.roster.options.slopes or (
        model.lasting and persistence.has_parameters_by_lag
    )
    return not (large.persistence.has_later_effects and carries_forward and loses_something)


def _part_nesting(small: Persistence | Residual, large: Persistence | Residual) -> bool | None:
    """Return what `nesting` does, for two persistence or residual models. Either may declare it."""
    if small.name == large.name:
        return False
    return small.within.get(large.name, large.holds.get(small.name))


def nesting(small: FitRecord, large: FitRecord) -> bool | None:
    """Return None if `small` is not nested in `large`, and else whether it is on the boundary."""
    if not (_are_options_nested(small, large) and _are_inputs_nested(small, large)):
        return None
    parts = [
        _part_nesting(small.persistence, large.persistence),
        _part_nesting(small.structure.residual, large.structure.residual),
    ]
    for name, persistence in small.model.groups.items():
        larger = find_persistence(large.model.groups[name])
        parts.append(_part_nesting(find_persistence(persistence), larger))
    return None if None in parts else any(parts) or _additions(small) < _additions(large)
