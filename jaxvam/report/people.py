"""The report's ratings: the district's overview, and each school's and teacher's own figures."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from scipy import sparse

from jaxvam.annotations import Json, Label
from jaxvam.errors import DataError
from jaxvam.report.tables import cells, count_decimals
from jaxvam.results.ratings.lasting import latest_weights
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import groupings, labels_of, pool
from jaxvam.results.record import find_label
from jaxvam.results.results import Results
from jaxvam.roster.roster import Roster

SECOND_SCHOOL = 0.25  # of a teacher's latest students, at which it lists them too
N_LEVELS = 5


class Audience(NamedTuple):
    """Whose figures a page holds."""

    kind: str  # "district", "school" or "teacher"
    name: Label
    teachers: Bool[np.ndarray, " teachers"]
    staff: dict[str, Int[np.ndarray, " _"]]  # by school


def school_key(roster: Roster) -> str | None:
    """`school=`; or else the grouping that is called so; or else the first."""
    if roster.options.school is not None:
        return roster.options.school
    return min(groupings(roster), key=lambda name: "school" not in name.casefold(), default=None)


def school_word(roster: Roster) -> str:
    key = school_key(roster) or "school"
    return "school" if key == roster.options.school or "school" in key.casefold() else key


def _staff(fit: Results, key: str) -> sparse.csr_array:
    """Schools by teachers. Each teacher is where their latest scored students are."""
    record = fit.record
    pools = pool(record, fit.standard_ratings.scored, ["teacher", "year", key])
    is_known = pools.codes[key] >= 0
    shape = (len(labels_of(record.roster, key)), len(record.roster.teachers.names))
    if not is_known.any():
        return sparse.csr_array(shape, dtype=bool)
    links = (each[is_known] for each in (*pools.codes.values(), pools.counts["fte"]))
    fte = latest_weights(*links)
    least = np.minimum(fte.max(1).toarray().ravel(), SECOND_SCHOOL * fte.sum(1))
    entries = fte.tocoo()
    teacher, kept = entries.row, entries.data >= least[entries.row]
    return sparse.csr_array((kept[kept], (entries.col[kept], teacher[kept])), shape)


def find_audience(fit: Results, school: Label, teacher: Label) -> Audience:
    roster, key = fit.record.roster, school_key(fit.record.roster)
    names, every = roster.teachers.names, np.arange(len(roster.teachers.names))
    if school is not None and teacher is not None:
        raise DataError(
            "A report is for one school or for one teacher. Give school= or teacher=.",
            code="bad-option",
        )
    if teacher is not None:
        code = find_label(names, teacher, "teacher")
        return Audience("teacher", names[code], every == code, {})
    if key is None:
        if school is not None:
            raise DataError(
                "The fit has no schools. Fit again, and name their column with school=.",
                code="not-in-fit",
            )
        return Audience("district", None, every >= 0, {})
    schools = labels_of(roster, key)
    code = -1 if school is None else find_label(schools, school, school_word(roster))
    table = _staff(fit, key)
    staff = np.split(table.indices, table.indptr[1:-1])
    if school is None:
        return Audience(
            "district", None, every >= 0, dict(zip(map(str, schools), staff, strict=True))
        )
    own = {str(schools[code]): staff[code]}
    return Audience("school", schools[code], np.isin(every, staff[code]), own)


def people_data(fit: Results, audience: Audience, min_students: int) -> Json:
    """For the page's script: a list for each column, with null for what is suppressed."""
    record, standard, decimals = fit.record, fit.standard_ratings, count_decimals(fit)
    place = audience.teachers.cumsum() - 1

    def columns(rated: Rated, students: np.ndarray | None = None) -> Json:
        kept = audience.teachers[rated.codes["teacher"]]
        table = rated.table[kept]
        students = rated.table["n_students"].to_numpy() if students is None else students
        is_rated = table["estimate"].notna().to_numpy()
        shown = is_rated & (students[kept] >= min_students)
        found: Json = {"teacher": place[rated.codes["teacher"][kept]].tolist(), "labels": {}}
        for key in rated.codes.keys() - {"teacher"}:
            used, code = np.unique(rated.codes[key][kept], return_inverse=True)
            found[key] = code.tolist()
            found["labels"][key] = list(map(str, labels_of(record.roster, key)[used]))
        for name in ("estimate", "lower", "upper"):
            found[name] = cells(table[name].to_numpy().round(decimals) + 0.0, shown)
        verdict = (table["lower"] > 0).to_numpy(int) - (table["upper"] < 0).to_numpy(int)
        for name in table.filter(["level", "n_students", "n_years"]):
            found[name] = cells(table[name].to_numpy(int, na_value=0), shown)
        return found | {"verdict": cells(verdict, shown), "noPast": (1 - is_rated).tolist()}

    ahead = standard.forecast
    return {
        "decimals": decimals,
        "names": list(map(str, record.roster.teachers.names[audience.teachers])),
        "schools": [[name, place[staff].tolist()] for name, staff in audience.staff.items()],
        "overall": columns(standard.overall),
        "byGrade": columns(standard.by_grade),
        "byYear": columns(standard.by_year),
        "forecast": ahead and columns(ahead, _students(fit, ahead)),
    }


def _students(fit: Results, forecast: Rated) -> Int[np.ndarray, " rows"]:
    """The scored students behind each forecast."""
    pools = pool(fit.record, fit.standard_ratings.scored, list(forecast.codes))
    known, wanted = (pd.MultiIndex.from_arrays(list(e.codes.values())) for e in (pools, forecast))
    return pd.Series(pools.counts["n_students"], known).reindex(wanted, fill_value=0).to_numpy()


def overview(fit: Results, min_students: int) -> list[Json]:
    """A row for each subject and grade: its students, and how many teachers are at each level."""
    record, standard = fit.record, fit.standard_ratings
    keys, rated = list(standard.by_grade.codes)[1:], standard.by_grade
    pools, rows = pool(record, standard.scored, keys), []
    level = rated.table["level"].to_numpy(int, na_value=0)
    level = np.where(rated.table["n_students"] >= min_students, level, 0)
    for n, students in enumerate(pools.counts["n_students"].tolist()):
        own = np.ones(len(level), bool)
        for key in keys:
            own &= rated.codes[key] == pools.codes[key][n]
        suppressed, *levels = np.bincount(level[own], minlength=1 + N_LEVELS).tolist()
        labels = {key: str(labels_of(record.roster, key)[pools.codes[key][n]]) for key in keys}
        rows.append(
            {
                "labels": labels,
                "students": students if students >= min_students else None,
                "has_past": students > 0,
                "levels": levels,
                "suppressed": suppressed,
            }
        )
    return rows
