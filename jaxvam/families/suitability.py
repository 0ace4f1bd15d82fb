"""Options that do not suit each other or the data: they cannot apply, or may misread it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.errors import DataError, Message, no_effect
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.options.fitting import USUAL_PERSISTENCE, ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import listing

EARLIEST, LATEST = 1900, 2100  # whole numbers between these are calendar years
OF_SCORES = (
    ("residual", "baseline"),
    ("standardize", "missing_scores", "duplicates", "school", "compare_by"),
)


def refuse_beside_events(
    model: ModelOptions, reading: ReadOptions, run: RunOptions, checkpoint: object = None
) -> None:
    unsuited = {
        "prior=": reading.prior is not None,
        "error=": reading.error is not None,
        "reliability=": reading.reliability is not None,
        "groups=": model.groups,
        "slopes=": reading.slopes,
        "lasting=": model.lasting,
        "baseline='intake'": model.baseline == "intake",
        "across_subjects='independent'": model.across_subjects == "independent",
        "reml=True": model.reml,
        "method='em'": run.method == "em",
        "intervals='integrated'": run.intervals == "integrated",
        "checkpoint=": checkpoint is not None,
    }
    if reading.event and (named := [name for name, is_given in unsuited.items() if is_given]):
        raise DataError(
            f"{reading.event_keyword} cannot go with {' or '.join(named)}. Leave out the one or "
            "the other; docs/events.md lists what it takes.",
            code="unsuitable-model",
        )


def with_idle_warnings(roster: Roster, model: ModelOptions, run: RunOptions) -> Roster:
    reading, one_year = roster.options, len(roster.tests.years) == 1
    one_stage, only_one = (
        len(roster.tests.stages) == 1,
        f"the data has one {roster.tests.stage_word}",
    )
    persistence, residual = find_persistence(model.persistence), find_residual(model.residual)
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
            name: getattr(own, name) != getattr(type(own), name)
            for own, names in ((model, OF_SCORES[0]), (reading, OF_SCORES[1]))
            for name in names
        }
        unused["persistence"] = model.persistence != USUAL_PERSISTENCE
        idle |= {name: (is_given, "there are no scores") for name, is_given in unused.items()}
    found = [no_effect(f"{name}=", cause) for name, (is_idle, cause) in idle.items() if is_idle]
    if residual.is_correlated or persistence.persists:
        found += [
            Message(
                "own-lag",
                f"The covariate {name!r} is the student's earlier score, which this model already "
                "ties to the later ones. Its slope, and the effects, are then wrong. Leave it out "
                "of the formula, and give prior=1 (--prior 1).",
            )
            for name in roster.fixed.encoding.get("earlier_scores", ())
        ]
    return replace(roster, warnings=[*roster.warnings, *found])


def spacing_warnings(roster: Roster, model: ModelOptions) -> list[Message]:
    by_unit, by_evenness = _users(roster, model)
    gaps = np.diff(roster.tests.times).round(9)
    if roster.options.year_spacing is not None:
        if by_unit or by_evenness:
            return []
        return [no_effect("year_spacing=", "this model uses only the order of the years")]
    users = by_unit + by_evenness * (len(set(gaps)) > 1)
    if not (users and len(gaps) and _looks_like_code(roster.tests.times)):
        return []
    apart = ", ".join(f"{gap:g}" for gap in gaps[:5]) + "..." * (len(gaps) > 5)
    return [
        Message(
            "years-look-like-codes",
            f"The years {listing(roster.tests.years, 6)} look like codes, but are taken to be "
            f"{apart} years apart, which "
            f'matters to {" and ".join(users)}. Give year_spacing="even" (--year-spacing even), or '
            "each one's time in years, such as year_spacing=[0, 0.5, 1].",
        )
    ]


def _users(roster: Roster, model: ModelOptions) -> tuple[list[str], list[str]]:
    """The options that depend on the lengths of the gaps, and on which gaps are equal."""
    if roster.tests.grades is not None:  # it is then the grades that space a record's scores
        return ["grade="], []
    teachers, residual = find_persistence(model.persistence), find_residual(model.residual)
    every = [teachers, *map(find_persistence, model.groups.values())]
    by_unit = {f"the {each.name} model": each.uses_gaps for each in every}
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
    """A year and a term in one number: 202130, 20212, 2021.3, 213 or 2218."""
    gaps, is_whole = np.diff(times), bool((times % 1 == 0).all())
    in_calendar = times[0] >= EARLIEST and times[-1] <= LATEST
    if set((times % 1).round(6)) <= {0.1, 0.2, 0.3, 0.4} or (times[0] > 0 and gaps.max() < 0.02):
        return True  # the second is 2.019 and 2.020, with a point between the thousands
    if times[0] < 100 or (is_whole and in_calendar):
        return False
    return bool(gaps.max() > 3.5 * gaps.min() or (not in_calendar and gaps.max() > 3))
