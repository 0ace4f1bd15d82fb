"""Why a student's link counts in no rating. A rating without figures gives its commonest reason.

The texts are for a teacher or a board member, so they quote no keyword.
"""

import numpy as np
from jaxtyping import Int

from jaxvam.families.lagged import priors
from jaxvam.results.record import FitRecord
from jaxvam.roster.formula.encoding import non_key_covariates
from jaxvam.roster.history import first_years
from jaxvam.roster.roster import Roster
from jaxvam.roster.unused import NO_COVARIATE

TEXTS = (
    "",
    "none of the students has a score",
    "most of the students have no earlier score, so their growth cannot be told from where they "
    "began",
    "the students lack the earlier scores that are usual in their grade, so their growth cannot be "
    "measured",
    "the students lack a usual earlier score, or another detail that the ratings allow for",
    "too few students took the same tests for their growth to be compared",
    "no other class took the same test, so there is nothing to compare this one with",
    "the scores do not show an effect of these classes",
    "the classes that could be rated are in years or subjects that are given no weight",
)
COUNTS, NO_SCORE, NO_PAST, UNUSUAL_PAST, NO_DETAIL = range(5)
FEW_PEERS, LONE_CLASS, NO_EFFECT, NO_WEIGHT = range(5, len(TEXTS))
OF_FATES = {  # for the reasons in `encoding["unrated"]`; all others are an unusual past
    priors.REASONS[priors.NONE_AT_ALL]: NO_PAST,
    priors.REASONS[priors.TOO_FEW]: FEW_PEERS,
    priors.REASONS[priors.ONE_CLASS]: LONE_CLASS,
    NO_COVARIATE: NO_DETAIL,
}

Reasons = Int[np.ndarray, " links"]


def link_reasons(record: FitRecord, effect: Int[np.ndarray, " links"]) -> Reasons:
    """Return a position in `TEXTS` for each teacher's link, given its current effect or -1."""
    roster, links = record.roster, record.roster.teachers
    reason = np.where(effect >= 0, np.int8(COUNTS), np.int8(NO_EFFECT))
    if roster.is_lagged:
        uncounted = np.flatnonzero(~roster.are_counted(links))
        reason[uncounted] = _why_uncounted(roster, uncounted)
    elif not record.rates_baseline:
        reason[record.baseline.contains(links)] = NO_PAST
    reason[~roster.are_scored(links)] = NO_SCORE
    return reason


def _why_uncounted(roster: Roster, link: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Return why these links' scores serve the lagged model only as earlier ones."""
    links, encoding = roster.teachers.take(link), roster.fixed.encoding
    by_test = np.full(
        len(roster.tests), NO_DETAIL if non_key_covariates(encoding) else UNUSUAL_PAST
    )
    for test, fate in encoding.get("unrated", ()):
        by_test[test] = OF_FATES.get(fate, UNUSUAL_PAST)
    first_year = first_years(roster, roster.observations)
    if roster.starts is not None:  # a year's first test is an earlier score in that same year
        np.minimum.at(first_year, roster.starts.student, roster.starts.year - 1)
    is_new = first_year[links.student] >= links.year
    return np.where(is_new, NO_PAST, by_test[roster.tests.number(links)])
