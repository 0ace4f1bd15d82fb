"""Warnings about options that can have no effect on this data, or that may misread it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.data.keys import distinct
from jaxvam.errors import Message, no_effect
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.options.fitting import USUAL_PERSISTENCE, ModelOptions, RunOptions
from jaxvam.options.overruling import withholding_ratings
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing

CALENDAR_YEARS = (1900, 2100)  # whole numbers between these are taken as years
# Options that concern the scores alone.
OF_SCORES = (
    *("persistence", "residual", "baseline", "standardize", "missing_scores"),
    *("duplicates", "school", "compare_by"),
)


def with_idle_warnings(roster: Roster, model: ModelOptions, run: RunOptions) -> Roster:
    """Add a warning for each option that has no effect, and for a score given as a covariate."""
    reading, tests = roster.options, roster.tests
    persistence = find_persistence(model.persistence)
    residual = find_residual(model.residual)
    one_year = len(tests.years) == 1
    one_stage = len(tests.stages) == 1
    one_subject = tests.n_subjects == 1
    only_one = f"the data has one {tests.stage_word}"
    has_shares = roster.origin.has_link_table or reading.names_weight
    is_without_slopes = model.within_teachers and not _has_covariates(roster)
    idle = {  # by option, whether it would have no effect, and why
        "probes": (run.solver in ("dense", "cholmod"), f"the {run.solver} solver is exact"),
        "scale_shares": (not has_shares, "neither links= nor weight= gives shares"),
        "year_order": (one_year, "the data has one year"),
        "recurring": (one_year and one_stage, "the data has one year"),
        # A model that claims nothing of later scores is what was fitted.
        "persistence": (persistence.persists and one_stage, only_one),
        "residual": (residual.fewest_years > 1 and one_stage and one_subject, only_one),
        "needs_prior": (reading.prior is None, "there is no prior="),
        "context": (reading.prior is None and reading.context != "none", "there is no prior="),
        "baseline": (reading.prior is not None, "under prior= every score that counts has a past"),
        "within_teachers": (is_without_slopes, "the model has no covariates"),
        "across_subjects": (one_subject, "the data has one subject"),
    }
    if reading.score is None:
        idle |= dict.fromkeys(OF_SCORES, (True, "there are no scores"))
    given = vars(reading) | vars(model) | vars(run)
    usual = vars(ReadOptions()) | vars(ModelOptions(USUAL_PERSISTENCE)) | vars(RunOptions())
    warnings = [
        no_effect(f"{name}=", cause)
        for name, (is_idle, cause) in idle.items()
        if is_idle and given[name] != usual[name]
    ]
    if residual.is_correlated or persistence.persists:
        lags = [
            Message(
                "own-lag",
                f"The covariate {name!r} is the student's earlier score, which this model already "
                "ties to the later ones. Its slope, and the effects, are then wrong. Leave it out "
                "of the formula, and give prior=1 (--prior 1).",
            )
            for name in roster.fixed.encoding["earlier_scores"]
        ]
        warnings += [withholding_ratings(lag, reading.accept) for lag in lags]
    return replace(roster, warnings=[*roster.warnings, *warnings])


def _has_covariates(roster: Roster) -> bool:
    """Tell whether X holds more than the means of the tests."""
    x, test = roster.fixed.x, roster.tests.number(roster.scores)
    return x.rest.shape[1] > 0 or len(distinct(test * x.n_cells + x.cell)) > len(distinct(test))


def spacing_warnings(roster: Roster, model: ModelOptions) -> list[Message]:
    """Warn if the years' spacing matters and may be misread, or is given and does not matter."""
    uses_lengths, uses_evenness = _use_of_gaps(roster, model)
    gaps = np.diff(roster.tests.times).round(9)
    if roster.options.year_spacing is not None:
        if uses_lengths or uses_evenness:
            return []
        return [no_effect("year_spacing=", "this model uses only the order of the years")]
    matters = uses_lengths or (uses_evenness and len(set(gaps)) > 1)
    if not (matters and len(gaps) and _looks_like_code(roster.tests.times)):
        return []
    text = (
        f"The years {listing(roster.tests.years, 6)} look like codes, but are taken to be "
        f"{', '.join(f'{gap:g}' for gap in gaps)} years apart, which matters to this model. Give "
        'year_spacing="even" (--year-spacing even), or each one\'s time, such as [0, 0.5, 1].'
    )
    return [withholding_ratings(Message("years-look-like-codes", text), roster.options.accept)]


def _use_of_gaps(roster: Roster, model: ModelOptions) -> tuple[bool, bool]:
    """Tell whether the model uses the gaps between years: their lengths, and which are equal."""
    if roster.tests.grades is not None:  # it is then the grades that space a record's scores
        return True, False
    teachers = find_persistence(model.persistence)
    residual = find_residual(model.residual)
    persistences = [teachers, *map(find_persistence, model.groups.values())]
    by_length = model.drifts or residual.uses_gaps or any(used.uses_gaps for used in persistences)
    recurs = model.recurring or bool(model.lasting and teachers.has_later_effects)
    return by_length, residual.has_parameters_by_lag or (recurs and teachers.has_parameters_by_lag)


def _looks_like_code(times: Float[np.ndarray, " years"]) -> bool:
    """Tell whether the times hold a year and a term in one number, as 202130 or 2021.3 does."""
    gaps = np.diff(times)
    is_whole = bool((times % 1 == 0).all())
    in_calendar = times[0] >= CALENDAR_YEARS[0] and times[-1] <= CALENDAR_YEARS[1]
    if set((times % 1).round(6)) <= {0.1, 0.2, 0.3, 0.4} or (times[0] > 0 and gaps.max() < 0.02):
        return True  # the second is 2.019 and 2.020, with a point between the thousands
    if times[0] < 100 or (is_whole and in_calendar):
        return False
    return bool(gaps.max() > 3.5 * gaps.min() or (not in_calendar and gaps.max() > 3))
