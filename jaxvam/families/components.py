"""The sources of random effects that both families have: teachers, their parts, and groups.

To be fitted, a grouping needs only a `Component` in the list that `build_components` returns.
"Adding a grouping" in docs/architecture.md says what else it needs.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError
from jaxvam.families.shared_parts import shared_parts
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.model.specification import ClassSet, Component, EventModel, LastingPart, MixedModel
from jaxvam.options.fitting import ModelOptions
from jaxvam.roster.roster import TEACHER, Roster

LASTING = "lasting"  # the name of the part of a teacher's effect that stays from year to year
BASELINE = "baseline"  # the name of the classes with no past, where they are set apart
LEAST_YEARS_TO_DRIFT = 3


def build_components(
    roster: Roster, options: ModelOptions, baseline: ClassSet | None
) -> list[Component]:
    """Return the model's components. Saved fits hold their estimates in this order.

    The `baseline` classes get a component of their own, unless they are all classes or none.
    """
    teachers = Component(
        name=TEACHER,
        grouping=TEACHER,
        links=roster.teachers,
        persistence=find_persistence(options.persistence),
        recurs=options.recurring,
    )
    set_apart = []
    if baseline is not None and 0 < baseline.contains(roster.teachers).sum() < len(roster.teachers):
        set_apart.append(
            replace(teachers, name=BASELINE, classes=baseline, recurs=False, is_baseline=True)
        )
        teachers = replace(teachers, classes=baseline.complement())
    if options.lasting:
        _require_teachers_seen_twice(roster.teachers)
        # In a subject of one year, a lasting part could not be told from the year's own.
        subjects = subjects_rated_twice(roster) if roster.is_for_ratings else ()
        teachers = replace(teachers, lasting=LastingPart(LASTING, options.drifts, subjects or None))
    if options.drifts:
        _require_years_to_drift(teachers.own_links())
    components = [teachers, *set_apart]
    for column, persistence in options.groups.items():
        links = roster.memberships[column]
        components.append(Component(column, column, links, find_persistence(persistence)))
    if options.school_part is True:
        components += shared_parts(roster, teachers)
    return components


def build_on(
    roster: Roster,
    options: ModelOptions,
    cohorts: Int[np.ndarray, "years stages"],
    components: list[Component],
) -> MixedModel:
    """Return the model of the roster's scores and events with these cohorts and components."""
    events = None
    if roster.events is not None and roster.options.event is not None:
        events = EventModel(
            roster.options.event,
            roster.events,
            depends_on_residuals=roster.options.missing != "teacher",
            is_tied_to_effects=roster.options.missing != "student",
        )
    return MixedModel(
        tests=roster.tests,
        n_students=len(roster.students),
        scores=roster.scores,
        x=roster.fixed.x,
        cohorts=cohorts,
        components=tuple(components),
        residual=find_residual(options.residual),
        reml=options.reml,
        are_subjects_correlated=options.across_subjects == "correlated",
        keeps_unseen_parameters=roster.is_papers,
        events=events,
        pins_slopes=options.within_teachers,
    )


def subjects_rated_twice(roster: Roster) -> tuple[int, ...]:
    """Return the subjects in which some teacher has scores that count in two years."""
    links = roster.teachers.take(roster.are_counted(roster.teachers))
    return tuple(np.flatnonzero(_are_seen_twice(links)).tolist())


def _are_seen_twice(links: Memberships) -> Bool[np.ndarray, " subjects"]:
    year_bits = np.zeros((len(links.names), links.subject.max(initial=0) + 1), np.int64)
    np.bitwise_or.at(year_bits, (links.member, links.subject), 1 << links.year)
    return np.bitwise_count(year_bits).max(0) > 1


def _require_teachers_seen_twice(links: Memberships) -> None:
    if not _are_seen_twice(links).any():
        raise DataError(
            "lasting=True needs teachers who are seen twice, but no teacher's ID has one subject "
            "in two years. Use IDs that stay with a teacher from year to year, or leave "
            "lasting= out.",
            code="unsuitable-model",
        )


def _require_years_to_drift(links: Memberships) -> None:
    if (n_years := np.count_nonzero(np.bincount(links.year))) < LEAST_YEARS_TO_DRIFT:
        raise DataError(
            f"lasting='drift' needs three years of classes with a past, and the data has "
            f"{n_years}. With fewer, drift cannot be told from a smaller lasting part. Use "
            "lasting=True.",
            code="unsuitable-model",
        )
