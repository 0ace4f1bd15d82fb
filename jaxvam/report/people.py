"""The report's ratings: the district's overview, and each school's and teacher's own figures."""

import itertools
import re
import unicodedata
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.options.rating import RatingOptions
from jaxvam.report.tables import cells, count_decimals, rounded
from jaxvam.results.contrasts import Z_95
from jaxvam.results.ratings.keys import labels_of, place_key
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import among, last_groups, pool, selection
from jaxvam.results.results import Results
from jaxvam.roster.names import Names
from jaxvam.roster.roster import Roster

SECOND_SCHOOL = 0.25  # of a teacher's latest students, at which it lists them too

Codes = Int[np.ndarray, " _"]


class Level(NamedTuple):
    short: str
    meaning: str
    tone: str  # a class of the style sheet


def levels(cuts: tuple[float, ...]) -> list[Level]:
    """In words of evidence, since a level says nothing of size."""
    found = []
    for low, high in itertools.pairwise([-np.inf, *cuts, np.inf]):
        if low < 0 < high:
            way = "more" if low == -np.inf else "less" if high == np.inf else ""
            meaning = (
                f"no clear evidence of {way} growth than with"
                if way
                else "no clear difference from"
            )
            short = f"not clearly {way}" if way else "no clear difference"
            found.append(Level(short, f"{meaning} the average teacher", "level"))
            continue
        way, least = ("more", low) if low >= 0 else ("less", -high)
        strength = int(least >= 1) + int(least >= round(Z_95, 2))
        short, word = (("perhaps", "weak"), ("probably", "some"), ("clearly", "strong"))[strength]
        meaning = f"{word} evidence of {way} growth than with the average teacher"
        found.append(Level(f"{short} {way}", meaning, f"level {way}" + " sure" * (strength == 2)))
    return found


def school_word(roster: Roster) -> str:
    return "school" if roster.options.school_key else place_key(roster) or "school"


def _as_people_sort(name: str) -> str:
    """School 9 comes before school 10, and Álamo beside Alamo."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), plain)


class _Columns(NamedTuple):
    """One table, in the order of its owners, with None for what is suppressed."""

    owner: Codes
    keys: dict[str, tuple[Codes, np.ndarray]]  # with their labels
    figures: dict[str, np.ndarray]

    def of(self, owners: Codes) -> Json:
        """Owners are numbered anew, and a page gets no label that it does not use."""
        first, last = (np.searchsorted(self.owner, owners, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(owners)), last - first)
        rows = np.arange(len(place)) + (last - (last - first).cumsum())[place]
        found: Json = {"owner": place.tolist(), "labels": {}}
        for key, (codes, labels) in self.keys.items():
            used, code = np.unique(codes[rows], return_inverse=True)
            found[key], found["labels"][key] = code.tolist(), labels[used].tolist()
        return found | {name: values[rows].tolist() for name, values in self.figures.items()}


class People:
    """Worked out once, for any number of pages."""

    def __init__(
        self, fit: Results, options: RatingOptions, min_students: int, names: Names
    ) -> None:
        self.record, self.standard = fit.record, fit.standard_ratings(options)
        self.min_students, self.decimals = min_students, count_decimals(fit)
        self.levels, self.chosen = levels(options.level_cuts), selection(fit.record, options)
        self.ids = {kind: np.array(list(map(str, own)), object) for kind, own in names.ids.items()}
        self.shown = {kind: names.shown(kind) for kind in names.ids}

    @cached_property
    def teachers(self) -> Codes:
        """All who taught in the tests that are rated."""
        links = self.record.roster.teachers
        return np.flatnonzero(np.bincount(links.member[among(links, self.chosen)]))

    @cached_property
    def schools(self) -> Codes:
        """Those with a rating."""
        if self.standard.schools is None:
            return np.zeros(0, int)
        (codes,) = self.standard.schools.codes.values()
        return codes[codes >= 0]

    @cached_property
    def _staff(self) -> sparse.csr_array:
        """Schools by teachers. Each teacher is where their latest scored students are."""
        roster, pools = self.record.roster, self.standard.pools
        fte = last_groups(roster, pools, str(place_key(roster)))
        least = np.minimum(fte.max(1).toarray().ravel(), SECOND_SCHOOL * fte.sum(1))
        entries = fte.tocoo()
        kept = entries.data >= least[entries.row]
        where = (entries.col[kept], pools.codes["teacher"][entries.row[kept]])
        return sparse.csr_array((kept[kept], where), (fte.shape[1], len(roster.teachers.names)))

    def staff(self, school: int) -> Codes:
        return self._staff.indices[slice(*self._staff.indptr[school : school + 2])]

    def _columns(self, rated: Rated, students: np.ndarray | None = None) -> _Columns:
        (_, owner), *keys = rated.codes.items()
        table, kept = rated.table, owner >= 0
        students = table["n_students"].to_numpy() if students is None else students
        is_rated = table["estimate"].notna().to_numpy()
        shown = is_rated & (students >= self.min_students)
        figures = {
            name: cells(rounded(table[name].to_numpy(), self.decimals, name != "estimate"), shown)
            for name in ("estimate", "lower", "upper")
        }
        verdict = (table["lower"] > 0).to_numpy(int) - (table["upper"] < 0).to_numpy(int)
        for name in table.filter(["level", "n_students", "n_years"]):
            figures[name] = cells(table[name].to_numpy(int, na_value=0), shown)
        figures |= {"verdict": cells(verdict, shown), "noPast": 1 - is_rated}
        labels = {
            key: np.array(list(map(str, labels_of(self.record.roster, key))), object)
            for key, _ in keys
        }
        return _Columns(
            owner[kept],
            {key: (codes[kept], labels[key]) for key, codes in keys},
            {name: values[kept] for name, values in figures.items()},
        )

    @cached_property
    def _of_teachers(self) -> dict[str, _Columns]:
        standard = self.standard
        tables = {
            "overall": standard.overall,
            "byGrade": standard.by_grade,
            "byYear": standard.by_year,
        }
        found = {name: self._columns(rated) for name, rated in tables.items()}
        if (ahead := standard.forecast) is not None:
            pools = pool(self.record, standard.scored, list(ahead.codes))
            known, wanted = (
                pd.MultiIndex.from_arrays(list(e.codes.values())) for e in (pools, ahead)
            )
            students = pd.Series(pools.counts["n_students"], known).reindex(wanted, fill_value=-1)
            found["forecast"] = self._columns(ahead, students.to_numpy())
        return found

    @cached_property
    def _of_schools(self) -> dict[str, _Columns]:
        tables = {"ofSchools": self.standard.schools, "common": self.standard.common}
        return {name: self._columns(rated) for name, rated in tables.items() if rated is not None}

    @cached_property
    def _district(self) -> Json:
        scored = self.standard.scored
        n_students = int(np.count_nonzero(np.bincount(scored.student[scored.effect >= 0])))
        return {
            "n_students": n_students if n_students >= self.min_students else None,
            "levels": self._count_levels(self.standard.overall, slice(None)),
        }

    @cached_property
    def last_year(self) -> str:
        return str(self.record.roster.tests.years[self.standard.scored.year.max(initial=0)])

    def data(self, teachers: Codes, schools: Codes) -> Json:
        """For a page's script. `teachers` ascend, and include the schools' staff."""
        found = {
            "decimals": self.decimals,
            "levels": [level._asdict() for level in self.levels],
            "lastYear": self.last_year,
            "teachers": self._named("teacher", teachers),
            "schools": self._named("school", schools),
            "staff": [np.searchsorted(teachers, self.staff(n)).tolist() for n in schools],
        }
        if len(teachers):
            found |= {name: table.of(teachers) for name, table in self._of_teachers.items()}
        if len(schools):
            found |= {name: table.of(schools) for name, table in self._of_schools.items()}
            found["district"] = self._district
        return found

    def _named(self, kind: str, codes: Codes) -> Json:
        if not len(codes):
            return {"ids": []}
        ids, shown = self.ids[kind][codes].tolist(), self.shown[kind][codes].tolist()
        return {"ids": ids} | ({} if ids == shown else {"names": shown})

    def _count_levels(self, rated: Rated, rows: np.ndarray | slice) -> list[int]:
        """Those that are not shown, and then each level's."""
        return np.bincount(self._levels(rated)[rows], minlength=1 + len(self.levels)).tolist()

    def _levels(self, rated: Rated) -> Codes:
        """0 where none is shown."""
        level = rated.table["level"].to_numpy(int, na_value=0)
        return np.where(rated.table["n_students"] >= self.min_students, level, 0)

    def overview(self) -> list[Json]:
        """A row for each subject and grade: its students, and its teachers at each level."""
        rated, roster, rows = self.standard.by_grade, self.record.roster, []
        keys = list(rated.codes)[1:]
        pools = pool(self.record, self.standard.scored, keys)
        for n, students in enumerate(pools.counts["n_students"].tolist()):
            own = np.ones(len(rated.table), bool)
            for key in keys:
                own &= rated.codes[key] == pools.codes[key][n]
            suppressed, *at_levels = self._count_levels(rated, own)
            rows.append(
                {
                    "labels": {
                        key: str(labels_of(roster, key)[pools.codes[key][n]]) for key in keys
                    },
                    "students": students if students >= self.min_students else None,
                    "has_past": students > 0,
                    "levels": at_levels,
                    "suppressed": suppressed,
                }
            )
        return rows

    def index(self, files: list[str] | None = None) -> list[Json]:
        """A row for each school, in order of name: its teachers, in all and at each level."""
        rated = self.standard.overall
        level = np.zeros(len(self.record.roster.teachers.names), int)
        level[rated.codes["teacher"]] = self._levels(rated)
        tallies = self._staff[self.schools] @ np.eye(1 + len(self.levels), dtype=int)[level]
        rows = zip(self.shown["school"][self.schools], tallies.tolist(), strict=True)
        found = [
            {"name": name, "file": files and files[n], "counts": [sum(own), *own[1:], own[0]]}
            for n, (name, own) in enumerate(rows)
        ]
        return sorted(found, key=lambda row: _as_people_sort(row["name"]))

    def coverage(self) -> str:
        """What the ratings are of, in words."""
        roster, scored = self.record.roster, self.standard.scored
        years = np.flatnonzero(np.bincount(scored.year[scored.effect >= 0])).tolist()
        parts = []
        for role, codes in ({"year": years} | self.chosen).items():
            labels = list(map(str, labels_of(roster, role)[codes]))
            is_run = role != "subject" and len(codes) > 2 and codes[-1] - codes[0] < len(codes)
            named = f"{labels[0]} to {labels[-1]}" if is_run else ", ".join(labels)
            parts += [f"{role}{'s' * (len(codes) > 1)} {named}"] * bool(codes)
        return (
            f"Ratings of {'; '.join(parts)}."
            if parts and len(roster.tests.years) + len(self.chosen) > 1
            else ""
        )
