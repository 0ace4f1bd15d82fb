"""Warnings about options that can have no effect on this data, or that may misread it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.errors import Message, no_effect
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.options.fitting import USUAL_PERSISTENCE, ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing

CALENDAR_YEARS = (1900, 2100)  # whole numbers between these are taken as years
# Options that concern the scores alone.
OF_SCORES = (
    *("residual", "baseline", "standardize", "missing_scores"),
    *("duplicates", "school", "compare_by"),
)


def with_idle_warnings(roster: Roster, model: ModelOptions, run: RunOptions) -> Roster:
    """Add a warning for each option that has no effect, and for a score given as a covariate."""
    reading = roster.options
    one_year = len(roster.tests.years) == 1
    one_stage = len(roster.tests.stages) == 1
    only_one = f"the data has one {roster.tests.stage_word}"
    persistence = find_persistence(model.persistence)
    residual = find_residual(model.residual)
    idle = {
        "probes": (
            run.probes is not None and run.solver in ("dense", "cholmod"),
            f"the {run.solver} solver is exact",
        ),
        "scale_shares": (
            reading.scale_shares and not (roster.origin.has_link_table or reading.names_weight),
            "neither links= nor weight= gives shares",
        ),
        "year_order": (reading.year_order is not None and one_year, "the data has one year"),
        "recurring": (model.recurring and one_year and one_stage, "the data has one year"),
        # A model that claims nothing of later scores is what was fitted.
        "persistence": (
            model.persistence != USUAL_PERSISTENCE and persistence.persists and one_stage,
            only_one,
        ),
        "residual": (
            residual.fewest_years > 1 and one_stage and roster.tests.n_subjects == 1,
            only_one,
        ),
        "needs_prior": (
            reading.needs_prior != ReadOptions.needs_prior and reading.prior is None,
            "there is no prior=",
        ),
        "context": (
            reading.context in ("class", "school") and reading.prior is None,
            "there is no prior=",
        ),
        "baseline": (
            model.baseline != ModelOptions.baseline and reading.prior is not None,
            "under prior= every score that counts has a past",
        ),
        "across_subjects": (
            model.across_subjects != ModelOptions.across_subjects and roster.tests.n_subjects == 1,
            "the data has one subject",
        ),
    }
    if reading.score is None:
        unused = {
            name: getattr(options, name) != getattr(type(options), name)
            for options in (model, reading)
            for name in OF_SCORES
            if hasattr(options, name)
        }
        unused["persistence"] = model.persistence != USUAL_PERSISTENCE
        idle |= {name: (is_given, "there are no scores") for name, is_given in unused.items()}
    warnings = [no_effect(f"{name}=", cause) for name, (is_idle, cause) in idle.items() if is_idle]
    if residual.is_correlated or persistence.persists:
        warnings += [
            Message(
                "own-lag",
                f"The covariate {name!r} is the student's earlier score, which this model already "
                "ties to the later ones. Its slope, and the effects, are then wrong. Leave it out "
                "of the formula, and give prior=1 (--prior 1).",
            )
            for name in roster.fixed.encoding.get("earlier_scores", ())
        ]
    return replace(roster, warnings=[*roster.warnings, *warnings])


def spacing_warnings(roster: Roster, model: ModelOptions) -> list[Message]:
    """Warn if the years' spacing matters and may be misread, or is given and does not matter."""
    by_unit, by_evenness = _options_using_gaps(roster, model)
    gaps = np.diff(roster.tests.times).round(9)
    if roster.options.year_spacing is not None:
        if by_unit or by_evenness:
            return []
        return [no_effect("year_spacing=", "this model uses only the order of the years")]
    users = by_unit + by_evenness if len(set(gaps)) > 1 else by_unit
    if not (users and len(gaps) and _looks_like_code(roster.tests.times)):
        return []
    apart = ", ".join(f"{gap:g}" for gap in gaps[:5]) + ("..." if len(gaps) > 5 else "")
    return [
        Message(
            "years-look-like-codes",
            f"The years {listing(roster.tests.years, 6)} look like codes, but are taken to be "
            f"{apart} years apart, which "
            f'matters to {" and ".join(users)}. Give year_spacing="even" (--year-spacing even), or '
            "each one's time in years, such as year_spacing=[0, 0.5, 1].",
        )
    ]


def _options_using_gaps(roster: Roster, model: ModelOptions) -> tuple[list[str], list[str]]:
    """Return the options that use the gaps' lengths, and those that ask which gaps are equal."""
    if roster.tests.grades is not None:  # it is then the grades that space a record's scores
        return ["grade="], []
    teachers = find_persistence(model.persistence)
    residual = find_residual(model.residual)
    persistences = [teachers, *map(find_persistence, model.groups.values())]
    by_unit = {f"the {used.name} model": used.uses_gaps for used in persistences}
    by_unit[f"residual={residual.name!r}"] = residual.uses_gaps
    by_unit["lasting='drift'"] = model.drifts
    by_lag = teachers.has_parameters_by_lag
    by_evenness = {
        f"residual={residual.name!r}": residual.has_parameters_by_lag,
        "recurring=True": model.recurring and by_lag,
        f"lasting={model.lasting!r}": model.lasting and by_lag and teachers.has_later_effects,
    }
    return [name for name in by_unit if by_unit[name]], [n for n in by_evenness if by_evenness[n]]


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
