"""Which model a call asks for. This loads no JAX, and the command uses it as `fit` does.

A call that names a persistence gets that model and nothing more. One that names none gets the
ratings model if it has `prior=`, or grades and two years; and otherwise the paper's GP.
"""

from dataclasses import replace

import numpy as np

from jaxvam.data.keys import distinct
from jaxvam.errors import DataError
from jaxvam.families.components import subjects_rated_twice
from jaxvam.families.suitability import with_idle_warnings
from jaxvam.model.persistence import find_persistence
from jaxvam.model.residual import find_residual
from jaxvam.options.fitting import LAGGED_PERSISTENCE, USUAL_PERSISTENCE, ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.guards.intake import unlike_classes
from jaxvam.roster.roster import TEACHER, Roster

LEAST_SCHOOLS = 2


def is_left_to_data(model: ModelOptions, reading: ReadOptions) -> bool:
    """Tell whether the data is to choose the model, and refuse options that suit no model."""
    if reading.prior is not None:
        _require_lagged(model)
    is_open = model.persistence is None and (
        reading.prior is not None or not _needs_joint_model(model, reading)
    )
    if reading.lagged_keywords and reading.prior is None and not is_open:
        raise DataError(
            f"{reading.lagged_keywords[0]} needs a model that sets each score against earlier "
            "ones. Leave out persistence= and any keyword of the joint models, for the ratings "
            "model; or give prior= with persistence='ZP'.",
            code="unsuitable-model",
        )
    if not is_open:
        model.require_columns(reading.subject, reading.grade)
    return is_open


def persistence_for_likelihood(reading: ReadOptions) -> str:
    """Return the default of `jaxvam.likelihood`, as the ratings model maximises no likelihood."""
    return USUAL_PERSISTENCE if reading.prior is None else LAGGED_PERSISTENCE


def settle(roster: Roster, model: ModelOptions, run: RunOptions) -> tuple[Roster, ModelOptions]:
    """Decide what the call left open, and add to the roster's messages what follows from that."""
    model.require_columns(roster.options.subject, roster.options.grade)
    has_places = roster.schools is not None or roster.options.rated != TEACHER
    if model.school_part is True and not (roster.is_lagged and has_places):
        raise DataError(
            "school_part=True needs the lagged model and each student's school. Give prior= and "
            "school=, or leave school_part= out. In a joint model, schools go in groups=.",
            code="unsuitable-model",
        )
    if (section := roster.options.section) is not None:
        persistence = model.groups.get(section, LAGGED_PERSISTENCE)  # its own year alone
        model = replace(model, groups={**model.groups, section: persistence})
    lasting, school_part = model.lasting, model.school_part
    if roster.is_for_ratings:
        if lasting is None:
            lasting = not model.recurring and bool(subjects_rated_twice(roster))
        if school_part == "auto":
            school_part = _has_parts_to_share(roster)
        settled = replace(model, lasting=lasting, school_part=school_part)
    else:
        if model.persistence is None:
            roster = replace(roster, notes=[*roster.notes, *unlike_classes(roster)])
        settled = replace(
            model,
            persistence=model.persistence or USUAL_PERSISTENCE,
            lasting=lasting or False,
            school_part=school_part is True,
        )
    return with_idle_warnings(roster, settled, run), settled


def _needs_joint_model(model: ModelOptions, reading: ReadOptions) -> bool:
    """Tell whether some option can be honoured only by a joint model."""
    return (
        reading.event is not None
        or model.baseline != ModelOptions.baseline
        or find_residual(model.residual).fewest_years > 1
        or any(find_persistence(name).persists for name in model.groups.values())
    )


def _require_lagged(model: ModelOptions) -> None:
    """Refuse a persistence or a residual model that ties years together, as `prior=` does."""
    named = {"persistence": model.persistence}
    named |= {f"groups[{column!r}]": name for column, name in model.groups.items()}
    tying = [f"{key}={name!r}" for key, name in named.items() if find_persistence(name).persists]
    if find_residual(model.residual).fewest_years > 1:
        tying.append(f"residual={model.residual!r}")
    if tying:
        raise DataError(
            f"{tying[0]} cannot go with prior=, which ties a student's years together through the "
            f"earlier scores. Use {LAGGED_PERSISTENCE!r} and an 'unstructured' or 'diagonal' "
            "residual, or leave prior= out.",
            code="unsuitable-model",
        )


def _has_parts_to_share(roster: Roster) -> bool:
    """Tell whether several schools have scores that count, and some has several teachers.

    Schools that are in `groups` have effects of their own, which are no part of a rating. Without
    teachers, a school's grade must be rated in two years, and some school in two grades.
    """
    schools, teachers = roster.schools, roster.teachers
    if roster.options.rated != TEACHER:
        links = teachers.take(roster.are_counted(teachers))
        grade = links.member.astype(np.int64) * len(roster.tests.stages) + links.stage
        n_classes = len(distinct(grade * len(roster.tests.years) + links.year))
        return len(distinct(links.member)) < len(distinct(grade)) < n_classes
    if schools is None or roster.options.school in roster.groups:
        return False
    school_of_score = np.full(len(roster.scores) + 1, -1)  # the last stands for no score
    school_of_score[roster.scores_of(schools)] = schools.member
    school_of_score[-1] = -1
    school = school_of_score[roster.scores_of(teachers)]
    staff = distinct((school * len(teachers.names) + teachers.member)[school >= 0])
    n_schools = len(distinct(school[school >= 0]))
    return LEAST_SCHOOLS <= n_schools < len(staff)
