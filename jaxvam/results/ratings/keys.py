"""The keys of `ratings(by=...)`: the teacher, a test's labels, a grouping or a subgroup.

A *grouping* is the schools, or a column of `groups=`. A *subgroup* is the students who have one
value of a covariate in `slopes=`.
"""

import numpy as np
import pandas as pd

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.results.labels import axis_labels
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.roster.traits import MOST_LEVELS
from jaxvam.tables.ids import Coded

CLASS_KEYS = (TEACHER, "subject", "grade", "year")
THIRDS = pd.Index(["low", "middle", "high"])


def groupings(roster: Roster) -> dict[str, Memberships]:
    """Return each grouping's links by its key. Schools and districts go by role and by column."""
    places = {"school": roster.schools, "district": roster.districts}
    by_key: dict[str, Memberships] = {}
    for role, column in roster.options.places.items():
        if (links := places[role]) is not None:
            by_key |= {role: links, column: links}
    return by_key | roster.groups


def place_key(roster: Roster) -> str | None:
    """Return the key by which pages list those who are rated.

    Teachers go by their schools, or else by the first grouping. Schools go by their districts.
    """
    options = roster.options
    if options.rated != TEACHER:
        return options.district if options.rated == "school" else None
    groups = (name for name in roster.groups if name != options.section)
    return options.school_key or next(groups, None)


def place_keys(roster: Roster) -> dict[str, str]:
    """Return the key of each level above those who are rated, by its role: school or district."""
    options = roster.options
    keys = {"school": options.school_key, "district": options.district}
    return {role: key for role, key in keys.items() if key is not None and role != options.rated}


def is_same(roster: Roster, key: str, other: str) -> bool:
    """Tell whether two keys name one grouping, as a role and its column do."""
    columns = roster.options.places
    return columns.get(key, key) == columns.get(other, other)


def is_place(roster: Roster, key: str) -> bool:
    """Tell whether the key is that of the schools or of the districts."""
    places = (roster.options.school_key, roster.options.district)
    return any(is_same(roster, key, place) for place in places if place is not None)


def inner_key(roster: Roster, key: str) -> str:
    """Return the package's own key for a user's. Whoever is rated has the key "teacher"."""
    rated = roster.options.rated
    if key == TEACHER != rated:
        raise DataError(
            f"The fit has no teachers, and rates {rated}s. Use by={rated!r}, or fit with teacher=.",
            code="not-in-fit",
        )
    return TEACHER if key == rated or (rated != TEACHER and is_same(roster, key, rated)) else key


def is_subgroup(roster: Roster, key: str) -> bool:
    return key in roster.options.slopes and key not in (*CLASS_KEYS, *groupings(roster))


def subgroups(roster: Roster, key: str) -> Coded:
    """Return the subgroup of the student of each teacher's link, or -1 if the value is missing.

    A covariate with many values is cut into thirds within each test.
    """
    links, encoding = roster.teachers, roster.fixed.encoding
    values = links.slopes[:, roster.options.slopes.index(key)]
    # The mean stands in for a missing value. If it is a whole number, it may be a real value too.
    mean = encoding["slope_means"][key]
    is_known = (values != mean) | (mean == round(mean) and key != PRIOR_SLOPE)
    codes, labels = pd.factorize(np.where(is_known, values, np.nan), sort=True)
    if len(labels) > MOST_LEVELS:
        by_test = pd.Series(values).where(is_known).groupby(roster.tests.number(links))
        quantile = (by_test.rank() - 0.5) / by_test.transform("count")
        return Coded((3 * quantile).fillna(-1).to_numpy(int), THIRDS)
    if levels := encoding.get("slope_levels", {}).get(key):
        return Coded(np.where(np.isin(values, (0, 1)), values, -1).astype(int), pd.Index(levels))
    return Coded(codes, pd.Index(labels if np.any(labels % 1) else labels.astype(int)))


def subgroup_warnings(roster: Roster, keys: list[str]) -> list[Message]:
    """Warn of each subgroup whose covariate is not in the formula, as random slopes average 0."""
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
    """Return the labels behind a key's codes, or refuse a key that the fit lacks."""
    if is_subgroup(roster, key):
        return subgroups(roster, key).labels
    labels = {TEACHER: roster.teachers.names} | dict(reversed(axis_labels(roster.tests).items()))
    labels |= {name: links.names for name, links in groupings(roster).items()}
    if key not in labels:
        is_role = key in (*CLASS_KEYS, "school", "district", "section")
        remedy = f"fit with {key}=" if is_role else subgroup_advice(key)
        known = dict.fromkeys([roster.options.rated, *list(labels)[1:], *roster.options.slopes])
        raise DataError(
            f"by= names {key!r}, which the fit lacks. Use any of "
            f"{', '.join(map(repr, known))}; or {remedy}.",
            code="not-in-fit",
        )
    return labels[key]


def subgroup_advice(key: str) -> str:
    return (
        f"for growth in a subgroup of students, fit with slopes={key!r} and that column in the "
        "formula"
    )
