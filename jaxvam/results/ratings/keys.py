"""What a rating may be by: the teacher, a test's labels, a grouping, or a subgroup of students."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.roster import Roster
from jaxvam.roster.traits import MOST_LEVELS
from jaxvam.tables.ids import Coded

THIRDS = pd.Index(["low", "middle", "high"])


def groupings(roster: Roster) -> dict[str, Memberships]:
    if roster.schools is None:
        return roster.groups
    return {"school": roster.schools, str(roster.options.school): roster.schools} | roster.groups


def place_key(roster: Roster) -> str | None:
    """What pages list teachers by: the schools, or else the first grouping."""
    return roster.options.school_key or next(iter(roster.groups), None)


def is_school(roster: Roster, key: str) -> bool:
    known, school = groupings(roster), roster.options.school_key
    return school is not None and known.get(key) is known[school]


def is_subgroup(roster: Roster, key: str) -> bool:
    others = ("teacher", "subject", "grade", "year", *groupings(roster))
    return key in roster.options.slopes and key not in others


def subgroups(roster: Roster, key: str) -> Coded:
    """For each of the teachers' links: its value or, of many, its third within the test."""
    links = roster.teachers
    values, mean = (
        links.slopes[:, roster.options.slopes.index(key)],
        roster.fixed.encoding["slope_means"][key],
    )
    # The mean stands in for a missing value. A whole one may be a real value too.
    is_known = (values != mean) | (mean == round(mean) and key != PRIOR_SLOPE)
    codes, labels = pd.factorize(np.where(is_known, values, np.nan), sort=True)
    if len(labels) > MOST_LEVELS:
        tests = pd.Series(values).where(is_known).groupby([links.subject, links.stage, links.year])
        place = (tests.rank() - 0.5) / tests.transform("count")
        return Coded((3 * place).fillna(-1).to_numpy(int), THIRDS)
    if levels := roster.fixed.encoding.get("slope_levels", {}).get(key):
        return Coded(np.where(np.isin(values, (0, 1)), values, -1).astype(int), pd.Index(levels))
    return Coded(codes, pd.Index(labels if np.any(labels % 1) else labels.astype(int)))


def subgroup_warnings(roster: Roster, keys: list[str]) -> list[Message]:
    """A slope's mean is 0, so whatever all teachers share must be in the formula."""
    return [
        Message(
            "slope-without-term",
            f"The formula lacks {key!r}, so these ratings also hold what such students gain or "
            f"lose with every teacher. Fit again with + {key} in the formula.",
        )
        for key in keys
        if is_subgroup(roster, key)
        and key not in (PRIOR_SLOPE, *roster.fixed.encoding["covariates"])
    ]


def labels_of(roster: Roster, key: str) -> pd.Index:
    own = {
        "teacher": roster.teachers.names,
        "subject": roster.tests.subjects,
        "grade": roster.tests.grades,
    }
    known = {
        name: labels
        for name, labels in (own | {"year": roster.tests.years}).items()
        if labels is not None
    }
    known |= {name: links.names for name, links in groupings(roster).items()}
    if is_subgroup(roster, key):
        return subgroups(roster, key).labels
    if key not in known:
        remedy = f"fit with {key}=" if key in (*own, "school") else subgroup_advice(key)
        raise DataError(
            f"by= names {key!r}, which the fit lacks. Use any of "
            f"{', '.join(map(repr, [*known, *roster.options.slopes]))}; or {remedy}.",
            code="not-in-fit",
        )
    return known[key]


def subgroup_advice(key: str) -> str:
    return (
        f"for growth in a subgroup of students, fit with slopes={key!r} and that column in the "
        "formula"
    )


def labelled(labels: pd.Index, codes: Int[np.ndarray, " rows"]) -> pd.Index:
    """Blank for -1."""
    if codes.min(initial=0) >= 0:
        return labels[codes]
    return labels.astype(object)[codes].where(codes >= 0)
