"""Which earlier tests predict each test: as `predictors=` and `rate=` say, or as the data shows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.data.tests import Tests
from jaxvam.errors import DataError
from jaxvam.families.lagged.filling import PriorMask
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import match_subjects
from jaxvam.tables.table import listing

MANY_SUBJECTS = 4  # beyond these, only the leading subject gives more than one earlier score
SCORES_A_SLOPE = 10  # the fewest that a slope is estimated from
MOST_EXAMINED = 20_000  # scores, to rank their priors


def rated_subjects(roster: Roster) -> Bool[np.ndarray, " subjects"]:
    """Tell which subjects `rate=` leaves to be rated."""
    every = np.arange(roster.tests.n_subjects)
    if roster.options.rate is None:
        return every >= 0
    return np.isin(every, _subject_codes(roster.tests, roster.options.rate, "rate"))


def allowed_priors(roster: Roster, n_priors: int) -> Bool[np.ndarray, "subjects priors"]:
    """Tell which priors `predictors=` allows each subject."""
    tests = roster.tests
    is_allowed = np.ones((tests.n_subjects, tests.n_subjects), bool)
    for name, earlier in (roster.options.predictors or {}).items():
        (subject,) = _subject_codes(tests, [name], "predictors")
        is_allowed[subject] = False
        is_allowed[subject, _subject_codes(tests, earlier, "predictors")] = True
    return is_allowed.repeat(n_priors // tests.n_subjects, axis=1)


def _subject_codes(tests: Tests, names: Sequence[str], keyword: str) -> Int[np.ndarray, " names"]:
    if tests.subjects is None:
        raise DataError(
            f"{keyword}= names subjects, and the data has none. Name their column with subject=.",
            code="bad-option",
        )
    codes = match_subjects(pd.Index(names, object), tests.subjects)
    if codes.min() < 0:
        raise DataError(
            f"{keyword}= names {names[int(codes.argmin())]!r}, which is no subject with scores. "
            f"Use any of {listing(tests.subjects, len(tests.subjects))}.",
            code="bad-option",
        )
    return codes


def ranked_priors(
    y: Float[np.ndarray, " rows"], values: PriorValues, is_usual: PriorMask, n_back: int, own: int
) -> list[int]:
    """Return the priors on which the ratings model gives these scores a slope, the best first.

    Args:
        y: the scores of one subject, stage and path.
        values: their priors, with NaN for a missing one.
        is_usual: which priors enough of them have.
        n_back: the number of priors in each subject.
        own: the prior that leads whatever the correlations are, or -1.
    """
    examined = slice(None, None, 1 + len(y) // MOST_EXAMINED)
    usual = np.flatnonzero(is_usual).tolist()
    together = pd.DataFrame(np.column_stack([y[examined], values[examined][:, usual]]))
    correlation = dict(zip(usual, together.corr().fillna(0).to_numpy()[0, 1:], strict=True))
    ranked = sorted(usual, key=lambda prior: (prior != own, -correlation[prior]))
    subjects = [prior // n_back for prior in ranked]
    if len(set(subjects)) > MANY_SUBJECTS:
        ranked = [
            prior
            for position, (prior, subject) in enumerate(zip(ranked, subjects, strict=True))
            if subject == subjects[0] or subject not in subjects[:position]
        ]
    return ranked[: max(1, len(y) // SCORES_A_SLOPE)]
