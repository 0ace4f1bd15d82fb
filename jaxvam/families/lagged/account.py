"""Notes that say what predicts each test in the lagged model, and which scores are left out."""

import itertools

import numpy as np
from jaxtyping import Bool

from jaxvam.data.tests import Tests
from jaxvam.errors import Message
from jaxvam.families.lagged.priors import ONLY_PREDICTS, REASONS, Group, Priors
from jaxvam.roster.history import prior_lags
from jaxvam.roster.roster import Roster
from jaxvam.roster.unused import NO_COVARIATE
from jaxvam.tables.table import count_of

FATES = (*REASONS, NO_COVARIATE)  # so that a reason of -1 stands for the last
MOST_NAMED = 12  # tests, in one note

ScoreMask = Bool[np.ndarray, " observations"]


def prior_name(tests: Tests, subject: int, stage: int, lag: float) -> str:
    """Name the test that lies so far before this stage, as in "math 7"."""
    earlier = tests.stages[np.abs(tests.stage_times - (tests.stage_times[stage] - lag)).argmin()]
    name = f"{tests.stage_word if tests.subjects is None else tests.subjects[subject]} {earlier}"
    return name if lag else f"the start of {name}"


def prior_names(tests: Tests, lags: np.ndarray, group: Group) -> dict[int, str]:
    """Name each prior that a group's years have. `lags` is as `history.prior_lags` gives it."""
    n_back = lags.shape[2] // tests.n_subjects
    return {
        prior: prior_name(tests, prior // n_back, group.stage, by_year[np.isfinite(by_year)][0])
        for prior, by_year in enumerate(lags[group.stage, group.years].T)
        if np.isfinite(by_year).any()
    }


def notes_on_predictors(roster: Roster, priors: Priors) -> list[Message]:
    """Return a note for each subject, with the earlier tests that predict it at each stage."""
    tests, lags = roster.tests, prior_lags(roster)
    notes = []
    for subject in range(tests.n_subjects):
        groups = [group for group in priors.groups if subject in group.slopes]
        sentences = []
        for stage, of_stage in itertools.groupby(groups, key=lambda group: group.stage):
            names = []
            for group in of_stage:
                name_of = prior_names(tests, lags, group)
                names += [name_of[prior] for prior in group.slopes[subject]]
            title = f"{tests.stage_word.capitalize()} {tests.stages[stage]}"
            sentences.append(f"{title}: {', '.join(dict.fromkeys(names))}.")
        if sentences:
            which = "" if tests.subjects is None else f" in {tests.subjects[subject]}"
            opening = (
                f"Scores{which} are set against these earlier tests, where a student has them."
            )
            notes.append(Message("predictors", " ".join([opening, *sentences])))
    return notes


def note_on_counting(priors: Priors, counts: ScoreMask) -> Message:
    """Say how many scores count, and why the others do not."""
    n_by_fate = np.bincount(priors.reason[~counts] % len(FATES), minlength=len(FATES))
    reasons = "; ".join(f"{n:,} {fate}" for fate, n in zip(FATES, n_by_fate, strict=True) if n)
    text = f"Of {count_of(len(counts), 'score')}, {counts.sum():,} count under prior=."
    if reasons:
        text += f" The others serve only as earlier scores: {reasons}."
    if n_filled := np.sum(priors.tables[1].any((1, 2))[priors.gap[counts]]):
        text += (
            f" For {n_filled:,} that count, a missing earlier score is filled in from the others."
        )
    return Message("left-out", text)


def unrated_tests(roster: Roster, priors: Priors, counts: ScoreMask) -> dict[int, str]:
    """Return, by its number, each test in which no score counts, with the commonest reason."""
    test = roster.tests.number(roster.scores)
    is_unrated = (np.bincount(test, counts) == 0)[test]
    by_fate = np.zeros((len(roster.tests), len(FATES)), int)
    np.add.at(by_fate, (test[is_unrated], priors.reason[is_unrated]), 1)
    return {n: FATES[by_fate[n].argmax()] for n in np.flatnonzero(by_fate.any(1)).tolist()}


def notes_on_unrated(roster: Roster, unrated: dict[int, str]) -> list[Message]:
    """Name the tests that are not rated, by reason. A stage with no rated year is named once."""
    tests = roster.tests
    n_years = len(tests.years)
    is_rated = tests.count(roster.scores).ravel() > 0
    is_rated[list(unrated)] = False
    fate_of = {}  # by name; a later year's reason overrules the first one's, which has no past
    for number, fate in unrated.items():
        name = tests.name(number)
        if fate == REASONS[ONLY_PREDICTS] and tests.subjects is not None:
            name = str(tests.subjects[number // (len(tests) // tests.n_subjects)])
        elif (
            tests.grades is not None and not is_rated.reshape(-1, n_years)[number // n_years].any()
        ):
            name = name.rpartition(" of ")[0]
        elif number % n_years == 0 and not is_rated[::n_years].any():
            name = f"the year {tests.years[0]}"
        fate_of[name] = fate
    notes = []
    for fate in dict.fromkeys(fate_of.values()):
        names = [name for name in fate_of if fate_of[name] == fate]
        listed = ", ".join(names[:MOST_NAMED])
        if len(names) > MOST_NAMED:
            listed += f" and {len(names) - MOST_NAMED} more"
        notes.append(Message("left-out", f"There are no ratings for {listed}: most scores {fate}."))
    return notes
