"""The ratings that the report shows: the district's overview, and each school's and teacher's own.

A *rating* pools a teacher's or a school's effects, and its *level* says how sure it is that the
rating lies above or below the average. A rating that rests on too few students is *suppressed*.
Teachers and schools are identified by *codes*, which are their positions among the fit's IDs.
"""

import itertools
import re
import unicodedata
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.keys import matches
from jaxvam.options.rating import RatingOptions
from jaxvam.report.tables import count_decimals, estimate_columns, suppress
from jaxvam.results.contrasts import Z_95
from jaxvam.results.ratings.keys import labels_of, place_key
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import among, last_groups, pool, selection
from jaxvam.results.results import Results
from jaxvam.roster.names import Names
from jaxvam.roster.roster import Roster

SECOND_SCHOOL = 0.25  # a school with this share of a teacher's latest students lists them too

Codes = Int[np.ndarray, " _"]


class Level(NamedTuple):
    """How a page describes one level."""

    short: str
    meaning: str
    tone: str  # classes of the style sheet


def _describe_level(low: float, high: float) -> Level:
    """Describe the level of ratings that are from `low` to `high` standard errors above average.

    The words speak of evidence, since a level says nothing of an effect's size.
    """
    if low < 0 < high:
        if np.isfinite([low, high]).all():
            meaning = "no clear difference from the average teacher"
            return Level("no clear difference", meaning, "level")
        side = "more" if low == -np.inf else "less"
        meaning = f"no clear evidence of {side} growth than with the average teacher"
        return Level(f"not clearly {side}", meaning, "level")
    side = "more" if low >= 0 else "less"
    meaning = f"evidence of {side} growth than with the average teacher"
    least_distance = max(low, -high)
    if least_distance >= round(Z_95, 2):
        return Level(f"clearly {side}", f"strong {meaning}", f"level {side} sure")
    if least_distance >= 1:
        return Level(f"probably {side}", f"some {meaning}", f"level {side}")
    return Level(f"perhaps {side}", f"weak {meaning}", f"level {side}")


def school_word(roster: Roster) -> str:
    """Return what pages call a school: "school", or the grouping that stands in for schools."""
    return "school" if roster.options.school_key else place_key(roster) or "school"


def _natural_order(name: str) -> str:
    """Return a sorting key that puts school 9 before school 10, and Álamo beside Alamo."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), plain)


class _ScriptTable(NamedTuple):
    """A table of ratings for the page's script, sorted by owner, which is a teacher or a school."""

    owner: Codes
    keys: dict[str, tuple[Codes, np.ndarray]]  # such as the year: each row's code, and all labels
    figures: dict[str, np.ndarray]  # None where suppressed

    def rows_of(self, owners: Codes) -> Json:
        """Return these owners' rows as lists, with owners and keys numbered anew from 0.

        The page thus gets no label that its own rows do not use.
        """
        position, rows = matches(self.owner, owners)
        data: Json = {"owner": position.tolist(), "labels": {}}
        for key, (codes, labels) in self.keys.items():
            used, new_codes = np.unique(codes[rows], return_inverse=True)
            data[key] = new_codes.tolist()
            data["labels"][key] = labels[used].tolist()
        return data | {name: values[rows].tolist() for name, values in self.figures.items()}


class People:
    """The ratings of all teachers and schools, worked out once for any number of pages."""

    def __init__(self, fit: Results, options: RatingOptions, names: Names) -> None:
        self.record = fit.record
        self.min_students = options.min_students
        # All are rated, so that a page can count those that it suppresses.
        self.ratings = fit.standard_ratings(replace(options, min_students=0))
        self.selection = selection(fit.record, options)  # the years, subjects and grades asked for
        self.decimals = count_decimals(fit)
        bounds = itertools.pairwise([-np.inf, *options.level_cuts, np.inf])
        self.levels = [_describe_level(low, high) for low, high in bounds]
        self.ids = {kind: _as_texts(ids) for kind, ids in names.ids.items()}
        self.display_names = {kind: names.shown(kind) for kind in names.ids}

    @cached_property
    def teachers(self) -> Codes:
        """The codes of all who taught for the selected tests, whether or not they have a rating."""
        links = self.record.roster.teachers
        return np.flatnonzero(np.bincount(links.member[among(links, self.selection)]))

    @cached_property
    def schools(self) -> Codes:
        """The codes of the schools that have a rating."""
        if self.ratings.schools is None:
            return np.zeros(0, int)
        (codes,) = self.ratings.schools.codes.values()
        return codes[codes >= 0]

    @cached_property
    def _is_on_staff(self) -> sparse.csr_array:
        """A matrix of schools by teachers, which puts teachers where their latest students are."""
        roster, pools = self.record.roster, self.ratings.pools
        students = last_groups(roster, pools, str(place_key(roster)))  # teachers by schools
        enough = np.minimum(students.max(1).toarray().ravel(), SECOND_SCHOOL * students.sum(1))
        entries = students.tocoo()
        is_listed = entries.data >= enough[entries.row]
        school = entries.col[is_listed]
        teacher = pools.codes["teacher"][entries.row[is_listed]]
        shape = (students.shape[1], len(roster.teachers.names))
        return sparse.csr_array((np.ones(len(school), bool), (school, teacher)), shape)

    def staff(self, school: int) -> Codes:
        """Return the codes of the teachers whom a school's page lists, in ascending order."""
        start, stop = self._is_on_staff.indptr[school : school + 2]
        return self._is_on_staff.indices[start:stop]

    def script_data(self, teachers: Codes, schools: Codes) -> Json:
        """Return all that `people.js` needs to show these teachers and schools, and no others.

        The teachers' codes must ascend, and must include the staff of those schools.
        """
        data = {
            "decimals": self.decimals,
            "levels": [level._asdict() for level in self.levels],
            "lastYear": self._last_year,
            "teachers": self._ids_and_names("teacher", teachers),
            "schools": self._ids_and_names("school", schools),
            "staff": [np.searchsorted(teachers, self.staff(school)).tolist() for school in schools],
        }
        if len(teachers):
            data |= {name: table.rows_of(teachers) for name, table in self._teacher_tables.items()}
        if len(schools):
            data |= {name: table.rows_of(schools) for name, table in self._school_tables.items()}
            data["district"] = self._district_totals
        return data

    def _ids_and_names(self, kind: str, codes: Codes) -> Json:
        """Return the IDs of these teachers or schools and, if any has a name, their names too."""
        if not len(codes):
            return {"ids": []}
        ids = self.ids[kind][codes].tolist()
        names = self.display_names[kind][codes].tolist()
        return {"ids": ids} if ids == names else {"ids": ids, "names": names}

    @cached_property
    def _last_year(self) -> str:
        return str(self.record.roster.tests.years[self.ratings.scored.year.max(initial=0)])

    @cached_property
    def _teacher_tables(self) -> dict[str, _ScriptTable]:
        ratings = self.ratings
        tables = {
            "overall": self._script_table(ratings.overall),
            "byGrade": self._script_table(ratings.by_grade),
            "byYear": self._script_table(ratings.by_year),
        }
        if (forecast := ratings.forecast) is not None:
            # A forecast has no students yet, so it is suppressed by the count of past students.
            past = pool(self.record, ratings.scored, list(forecast.codes))
            n_students = pd.Series(past.counts["n_students"], _key_index(past.codes))
            n_students = n_students.reindex(_key_index(forecast.codes), fill_value=-1)
            tables["forecast"] = self._script_table(forecast, n_students)
        return tables

    @cached_property
    def _school_tables(self) -> dict[str, _ScriptTable]:
        tables = {"ofSchools": self.ratings.schools, "common": self.ratings.common}
        return {name: self._script_table(rated) for name, rated in tables.items() if rated}

    def _script_table(self, rated: Rated, n_students: pd.Series | None = None) -> _ScriptTable:
        """Round a table of ratings, and suppress the rows whose `n_students` is too small."""
        table = rated.table
        n_students = table["n_students"] if n_students is None else n_students
        is_rated = table["estimate"].notna().to_numpy()
        is_shown = is_rated & (n_students.to_numpy() >= self.min_students)
        figures = estimate_columns(table, self.decimals, is_shown) | {"noPast": 1 - is_rated}
        for name in table.filter(["level", "n_students", "n_years"]):
            figures[name] = suppress(table[name].to_numpy(int, na_value=0), is_shown)
        (_, owner), *other_keys = rated.codes.items()
        has_owner = owner >= 0
        keys = {
            key: (codes[has_owner], _as_texts(labels_of(self.record.roster, key)))
            for key, codes in other_keys
        }
        figures = {name: values[has_owner] for name, values in figures.items()}
        return _ScriptTable(owner[has_owner], keys, figures)

    @cached_property
    def _district_totals(self) -> Json:
        """The district's number of students, and its teachers at each level, for schools' pages."""
        scored = self.ratings.scored
        n_students = int(np.count_nonzero(np.bincount(scored.student[scored.effect >= 0])))
        return {
            "n_students": n_students if n_students >= self.min_students else None,
            "levels": self._count_levels(self._shown_levels(self.ratings.overall)),
        }

    def _shown_levels(self, rated: Rated) -> Codes:
        """Return each rating's level, or 0 where it has none or is suppressed."""
        level = rated.table["level"].to_numpy(int, na_value=0)
        return np.where(rated.table["n_students"] >= self.min_students, level, 0)

    def _count_levels(self, levels: Codes) -> list[int]:
        """Return how many ratings show no level, and then how many are at each level."""
        return np.bincount(levels, minlength=1 + len(self.levels)).tolist()

    def overview_rows(self) -> list[Json]:
        """Return a row for each subject and grade, with its students and its teachers by level."""
        rated, roster = self.ratings.by_grade, self.record.roster
        levels = self._shown_levels(rated)
        keys = list(rated.codes)[1:]
        tests = pool(self.record, self.ratings.scored, keys)
        rows = []
        for test, n_students in enumerate(tests.counts["n_students"].tolist()):
            is_of_test = np.ones(len(levels), bool)
            row: Json = {"labels": {}, "has_past": n_students > 0}
            for key, codes in tests.codes.items():
                is_of_test &= rated.codes[key] == codes[test]
                row["labels"][key] = str(labels_of(roster, key)[codes[test]])
            row["students"] = n_students if n_students >= self.min_students else None
            row["suppressed"], *row["levels"] = self._count_levels(levels[is_of_test])
            rows.append(row)
        return rows

    def school_rows(self, files: list[str] | None = None) -> list[Json]:
        """Return a row for each school, in order of name, that counts its teachers by level.

        `files` has the file of each school's own page, in the order of `schools`, if there are any.
        """
        levels = np.zeros(len(self.record.roster.teachers.names), int)
        levels[self.ratings.overall.codes["teacher"]] = self._shown_levels(self.ratings.overall)
        rows: list[Json] = []
        for position, school in enumerate(self.schools):
            staff = self.staff(school)
            suppressed, *at_levels = self._count_levels(levels[staff])
            name = self.display_names["school"][school]
            counts = [len(staff), *at_levels, suppressed]
            rows.append({"name": name, "file": files and files[position], "counts": counts})
        return sorted(rows, key=lambda row: _natural_order(row["name"]))

    def describe_coverage(self) -> str:
        """Return a sentence such as "Ratings of years 2021 to 2024; subject math.", or nothing."""
        roster, scored = self.record.roster, self.ratings.scored
        if len(roster.tests.years) == 1 and not self.selection:
            return ""
        rated_years = np.flatnonzero(np.bincount(scored.year[scored.effect >= 0])).tolist()
        phrases = []
        for key, codes in ({"year": rated_years} | self.selection).items():
            labels = _as_texts(labels_of(roster, key)[codes])
            if key != "subject" and len(codes) > 2 and codes[-1] - codes[0] < len(codes):
                phrases.append(f"{key}s {labels[0]} to {labels[-1]}")
            elif codes:
                phrases.append(f"{key}{'s' if len(codes) > 1 else ''} {', '.join(labels)}")
        return f"Ratings of {'; '.join(phrases)}." if phrases else ""


def _as_texts(labels: pd.Index) -> np.ndarray:
    return np.array(list(map(str, labels)), object)


def _key_index(codes: dict[str, np.ndarray]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(list(codes.values()))
