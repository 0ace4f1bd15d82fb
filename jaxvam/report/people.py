"""The ratings that the report shows, in a form that the page's script and templates can use.

A *tier* is one kind of thing that has ratings and pages. The first is of those who are rated, who
are called teachers here even if they are schools. Any further ones are of *places*: schools, and
then districts. Within a tier, a *code* is a position among the fit's IDs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from jaxvam.annotations import Json
from jaxvam.data.keys import matches
from jaxvam.families.shared_parts import commonest
from jaxvam.options.rating import RatingOptions
from jaxvam.report.suppression import COARSEST, GIVES_AWAY, Suppression, hides_with_cover
from jaxvam.report.tables import count_decimals, estimate_columns, suppress
from jaxvam.report.words import VERDICTS, WITHHELD, describe_levels, words_for
from jaxvam.results.effects import effect_table
from jaxvam.results.pooling import weight_matrix
from jaxvam.results.ratings.keys import labels_of, place_key
from jaxvam.results.ratings.tables import Rated, last_taught, without_leavers
from jaxvam.results.ratings.weights import last_groups, pool, selected_links
from jaxvam.results.results import Results
from jaxvam.roster.names import Names
from jaxvam.roster.roster import TEACHER

SECOND_SCHOOL = 0.25  # a place with this share of a teacher's latest students lists them too
NOT_AMONG_RATED = "none of the students took a test that these ratings cover"

Codes = Int[np.ndarray, " _"]


class PageTable(NamedTuple):
    """A table of ratings as pages show it, sorted by owner, which is a teacher or a place."""

    owner: Codes
    keys: dict[str, tuple[Codes, np.ndarray]]  # such as the year: each row's code, and all labels
    figures: dict[str, np.ndarray]  # None where a row is not shown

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

    def row_of(self, owner: int) -> Json:
        """Return the owner's first row or, if it has none, only the reason."""
        row = np.searchsorted(self.owner, owner)
        if owner not in self.owner[row : row + 1]:
            return {"estimate": None, "reason": NOT_AMONG_RATED}
        labels = {key: labels[codes[row]] for key, (codes, labels) in self.keys.items()}
        return labels | {name: values[row] for name, values in self.figures.items()}

    @property
    def levels(self) -> Codes:
        """Each row's level, or 0 where none is shown."""
        return np.array([level or 0 for level in self.figures["level"]], int)


@dataclass
class Tier:
    """The teachers, the schools or the districts."""

    kind: str  # the keyword that asks for the page of one, and how its address begins
    word: str  # what pages call one: the kind, or the grouping that stands in for schools
    key: str  # of their ratings' table
    ids: np.ndarray
    names: np.ndarray  # as they are shown
    overall: PageTable
    staff: sparse.csr_array | None = None  # places by the teachers whom each lists
    places: sparse.csr_array | None = None  # places by the places of the tier below


def members(matrix: sparse.csr_array | None, rows: Codes | list[int]) -> Codes:
    """Return in ascending order the codes that these rows of `Tier.staff` or `.places` list."""
    return np.zeros(0, int) if matrix is None else np.unique(matrix[rows].indices)


class People:
    """The ratings of all teachers and places, worked out once for any number of pages."""

    def __init__(
        self, fit: Results, options: RatingOptions, names: Names, shows_others: bool
    ) -> None:
        """`shows_others` says whether a page has several teachers' figures, or leads to them."""
        self.record = fit.record
        self.options = options
        self.names = names
        # All are rated, so that a page can count those that it does not show.
        self.ratings = fit.standard_ratings(replace(options, min_students=0))
        self.links, self.selection = selected_links(fit.record, options)
        self.suppression = Suppression(
            fit.record, self.ratings.pools, options.min_students, shows_others
        )
        self.decimals = count_decimals(fit)
        self.words = words_for(fit.record.roster)
        self.levels = describe_levels(options, self.words.one)

    @cached_property
    def tiers(self) -> list[Tier]:
        """The tier of those who are rated, and then those of their places."""
        roster, ratings = self.record.roster, self.ratings
        tiers: list[Tier] = []
        tables = filter(None, [ratings.overall, ratings.schools, ratings.districts])
        for kind, rated in zip(self.names.ids, tables, strict=True):
            (key,) = rated.codes
            is_stand_in = kind == "school" and roster.options.school_key is None
            word = str(place_key(roster)) if is_stand_in else kind
            ids = _as_texts(self.names.ids[kind])
            tier = Tier(kind, word, key, ids, self.names.shown(kind), self._page_table(rated))
            if tiers:
                tier.staff = self._staff(key)
            if len(tiers) > 1:
                tier.places = self._places_within(tier, tiers[-1])
                tier.staff = (tier.staff + tier.places @ tiers[-1].staff).tocsr()
            tiers.append(tier)
        return tiers

    def listed(self, tier: Tier) -> Codes:
        """Return the codes of a tier that have a rating, a reason for none, or any staff."""
        if tier.staff is None:
            return tier.overall.owner
        return np.union1d(tier.overall.owner, np.flatnonzero(np.diff(tier.staff.indptr)))

    def _staff(self, key: str) -> sparse.csr_array:
        """Return a matrix of places by teachers, who stand where their latest students are."""
        roster, pools = self.record.roster, self.ratings.pools
        students = last_groups(roster, pools, key)  # teachers by places
        enough = np.minimum(students.max(1).toarray().ravel(), SECOND_SCHOOL * students.sum(1))
        entries = students.tocoo()
        is_listed = (entries.data >= enough[entries.row]) & (entries.data > 0)
        teacher = pools.codes[TEACHER][entries.row[is_listed]]
        shape = (students.shape[1], len(roster.teachers.names))
        return weight_matrix(1.0, entries.col[is_listed], teacher, shape)

    def _places_within(self, outer: Tier, inner: Tier) -> sparse.csr_array:
        """Return a matrix of districts by schools, which stand where most of their students are."""
        both = pool(self.record, self.links, [inner.key, outer.key])
        is_known = both.codes[inner.key] >= 0
        school, district = (codes[is_known] for codes in both.codes.values())
        district = commonest(school, district, np.bincount(both.rating)[is_known])
        shape = (len(outer.ids), len(inner.ids))
        return weight_matrix(1.0, district, np.arange(len(district)), shape)

    def within(self, tier: Tier, code: int) -> list[Codes]:
        """Return who stands on the page of one teacher or place: codes for each tier up to its."""
        below = [
            members(matrix, [code]) for matrix in (tier.staff, tier.places) if matrix is not None
        ]
        return [*below, np.array([code])]

    def script_data(self, chosen: list[Codes]) -> Json:
        """Return all that `people.js` needs to show these ascending codes of each tier, alone."""
        data: Json = {
            "decimals": self.decimals,
            "levels": [level._asdict() for level in self.levels],
            "withheld": WITHHELD._asdict(),
            "verdicts": VERDICTS,
            "unrated": NOT_AMONG_RATED,
            "words": self.words._asdict(),
            "tiers": [
                self._tier_data(tier, codes, chosen)
                for tier, codes in zip(self.tiers, chosen, strict=False)
            ],
        }
        if len(chosen[0]):
            data |= {name: table.rows_of(chosen[0]) for name, table in self._details.items()}
        if len(chosen) > 1:
            data["whole"] = self._totals
            if self._common is not None:
                data["tiers"][1]["common"] = self._common.rows_of(chosen[1])
        return data

    def _tier_data(self, tier: Tier, codes: Codes, chosen: list[Codes]) -> Json:
        data: Json = {"kind": tier.kind, "word": tier.word, "ids": tier.ids[codes].tolist()}
        if (names := tier.names[codes].tolist()) != data["ids"]:
            data["names"] = names
        for name, matrix, below in zip(
            ("staff", "places"), (tier.staff, tier.places), chosen, strict=False
        ):
            if matrix is not None:
                data[name] = matrix[codes][:, below].tolil().rows.tolist()
        return data | {"overall": tier.overall.rows_of(codes)}

    @cached_property
    def by_grade(self) -> PageTable:
        return self._page_table(self.ratings.by_grade)

    @cached_property
    def _details(self) -> dict[str, PageTable]:
        """The tables that only a teacher's own sheet shows, by their names in the script."""
        ratings = self.ratings
        tables = {"byGrade": self.by_grade, "byYear": self._page_table(ratings.by_year)}
        if ratings.forecast is not None:
            forecast = without_leavers(self.record.roster, ratings.forecast)
            # A forecast has no students yet, so it is shown only if the past ones' rating is.
            past = pool(self.record, self.links, list(forecast.codes))
            reasons = pd.Series(past.reasons(self.options.min_students), _key_index(past.codes))
            reasons = reasons.reindex(_key_index(forecast.codes), fill_value=NOT_AMONG_RATED)
            is_telling = np.isin(forecast.codes[TEACHER], self.suppression.without_forecasts())
            reasons = reasons.mask(is_telling, GIVES_AWAY).to_numpy()
            tables["forecast"] = self._rounded(forecast, reasons, year=forecast.table["year"])
        return tables

    @cached_property
    def _common(self) -> PageTable | None:
        """The places' own effects. Each pools those by year, so none may be hidden."""
        if (common := self.ratings.common) is None:
            return None
        column, min_students = str(place_key(self.record.roster)), self.options.min_students
        effects = effect_table(self.record, column).query("years_since == 0")
        with_hidden = effects[column][
            hides_with_cover(effects, min_students) & (effects["n_scored"] > 0)
        ]
        reasons = pool(self.record, self.links, list(common.codes)).reasons(min_students)
        reasons[(reasons == "") & common.table.iloc[:, 0].isin(with_hidden)] = GIVES_AWAY
        return self._rounded(common, reasons)

    def _page_table(self, rated: Rated) -> PageTable:
        """Return a table without the figures that rest on too few students, or give those away."""
        keys = list(rated.codes)
        pools = self.ratings.pools if keys == [TEACHER] else pool(self.record, self.links, keys)
        reasons = pools.reasons(self.options.min_students)
        if TEACHER not in keys:
            step = self.suppression.rounding(pools)
            reasons[(reasons == "") & (step > COARSEST * rated.table["std_error"])] = GIVES_AWAY
            return self._rounded(rated, reasons, step)
        reasons[(reasons == "") & self.suppression.gives_away(pools)] = GIVES_AWAY
        if rated is not self.ratings.overall:
            return self._rounded(rated, reasons)
        if self.words.one == TEACHER:  # then only a cover is hidden so, and only among others
            reasons[reasons == GIVES_AWAY] += ", so only the teacher’s own page has it"
        last_year = rated.table["last_year"].astype(str)
        left_in = np.where(self.is_former[rated.codes[TEACHER]], last_year, "")
        return self._rounded(rated, reasons, leftIn=left_in)

    def _rounded(
        self, rated: Rated, reasons: np.ndarray, step: np.ndarray | None = None, **texts: np.ndarray
    ) -> PageTable:
        """Round a table of ratings, blank each row that has a reason, and add the `texts`.

        A row with a `step` that the usual decimals do not reach is rounded to that.
        """
        table, is_shown = rated.table, reasons == ""
        figures = estimate_columns(table, self.decimals, is_shown)
        if step is not None:
            is_coarse = is_shown & (step > 0)
            step = step.clip(10.0**-self.decimals)
            for name in ("estimate", "lower", "upper"):
                coarse = (step * np.round(table[name] / step)).round(self.decimals) + 0.0
                figures[name][is_coarse] = coarse[is_coarse]
            is_coarse &= step > 1.5 * 10.0**-self.decimals
            figures["step"] = suppress(step.round(self.decimals), is_coarse)
            decimals = np.ceil(-np.log10(step) - 1e-9).clip(0).astype(int)
            figures["decimals"] = suppress(decimals, is_coarse)
        for name in table.filter(["level", "n_students", "n_years"]):
            figures[name] = suppress(table[name].to_numpy(int, na_value=0), is_shown)
        (_, owner), *other_keys = rated.codes.items()
        keys = {key: (codes, labels_of(self.record.roster, key)) for key, codes in other_keys}
        keys |= {
            name: pd.factorize(values) for name, values in (texts | {"reason": reasons}).items()
        }
        has_owner = owner >= 0
        return PageTable(
            owner[has_owner],
            {key: (codes[has_owner], _as_texts(labels)) for key, (codes, labels) in keys.items()},
            {name: values[has_owner] for name, values in figures.items()},
        )

    @cached_property
    def is_former(self) -> np.ndarray:
        """Whether each teacher had left before the year of the last tests."""
        return last_taught(self.record.roster) < self.record.roster.last_tested

    @cached_property
    def _totals(self) -> Json:
        """Everyone's number of students, and the teachers at each level, for the places' pages."""
        scored = self.ratings.scored
        n_students = int(np.count_nonzero(np.bincount(scored.student[scored.effect >= 0])))
        return {
            "n_students": n_students if n_students >= self.options.min_students else None,
            "levels": self.count_levels(self.tiers[0].overall.levels),
        }

    def count_levels(self, levels: Codes) -> list[int]:
        """Return how many ratings show no level, and then how many are at each level."""
        return np.bincount(levels, minlength=1 + len(self.levels)).tolist()


def _as_texts(labels: pd.Index | np.ndarray) -> np.ndarray:
    return np.array(list(map(str, labels)), object)


def _key_index(codes: dict[str, np.ndarray]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(list(codes.values()))
