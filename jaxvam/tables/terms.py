"""Columns of terms, such as fall, winter and spring, whose labels may hold the year as well."""

import re

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.tables.ids import Coded, read_ids, recode
from jaxvam.tables.table import Table, listing
from jaxvam.tables.times import numbered
from jaxvam.tables.years import declared_order, year_key

FALL, WINTER, SPRING, SUMMER = "fall", "winter", "spring", "summer"
SEASONS = {  # in the order of a school year, each with the words that stand for it
    FALL: ("fall", "autumn", "boy", "beginning", "start", "pre", "pretest"),
    WINTER: ("winter", "moy", "middle", "mid", "midyear"),
    SPRING: ("spring", "eoy", "end", "post", "posttest"),
    SUMMER: ("summer",),
}
YEAR = re.compile(r"(?<!\d)((?:19|20)\d\d|\d\d(?= ?[-/_] ?\d\d))(?: ?[-/_] ?(\d{4}|\d\d))?(?!\d)")
MOST_LABELS = 300


def season_of(key: str) -> str | None:
    """Return the one season that a label names, as "Fall 2018-2019" and "BOY" do, or None."""
    words = set(re.findall(r"[a-z]+", key))
    named = [season for season, spellings in SEASONS.items() if words.intersection(spellings)]
    return named[0] if len(named) == 1 else None


def has_seasons(table: Table, name: str) -> bool:
    """Tell whether every label of this column names a season, and not all name the same one."""
    labels = table.frame.iloc[:, table.find(name)].dropna().astype(str).unique()
    seasons = {season_of(year_key(label)) for label in labels[:MOST_LABELS] if label.strip()}
    return len(seasons) > 1 and None not in seasons


def read_terms(table: Table, name: str) -> Coded:
    """Return a column of terms. Its labels are in the order of the school year, without years."""
    column = table.role("term", name)
    codes, labels = read_ids(table, column)
    keys = [year_key(label) for label in labels[:MOST_LABELS]]
    seasons = [season_of(key) for key in keys]
    order = declared_order(column, None)
    bare = [YEAR.sub("", key).strip(" -_/,") for key in keys]
    if None not in seasons:
        terms = [season for season in SEASONS if season in seasons]
        position = [terms.index(str(season)) for season in seasons]
    elif order is not None and bare == keys:
        terms = [str(key) for key in order if key in keys]
        position = [terms.index(key) for key in keys]
    elif numbers := numbered(bare):
        rising = sorted(set(numbers))
        terms = [bare[numbers.index(number)] for number in rising]
        position = [rising.index(number) for number in numbers]
    else:
        terms = []
    if not terms or len(labels) > MOST_LABELS:
        raise DataError(
            f"The order of the terms in column {name!r} of {table.title} is not clear: "
            f"{listing(labels, 8)}. Call them fall, winter and spring, or number them from 1.",
            code="bad-terms",
        )
    return Coded(recode(codes, np.array(position)), pd.Index(terms, object))


def add_years_of_terms(table: Table, term: str | None, year: str | None) -> None:
    """If the table lacks the column `year`, make it from terms such as "Fall 2018-2019".

    A label with one year has the calendar's, so "Fall 2018" and "Spring 2019" are of one year.
    """
    if term is None or year is None or table.has(year) or not table.has(term):
        return
    codes, labels = read_ids(table, table.role("term", term))
    keys = [year_key(label) for label in labels[:MOST_LABELS]]
    years = [YEAR.search(key) for key in keys]
    if len(labels) > MOST_LABELS or not all(years):
        return
    first_years = []
    for key, match in zip(keys, filter(None, years), strict=True):
        is_second_half = not match[2] and season_of(key) not in (FALL, None)
        century = 2000 if len(match[1]) == 2 else 0
        first_years.append(century + int(match[1]) - is_second_half)
    distinct, position = np.unique(first_years, return_inverse=True)
    school_years = [f"{first}-{first + 1}" for first in distinct.tolist()]
    column = pd.Categorical.from_codes(recode(codes, position), school_years)
    table.frame = table.frame.assign(**{year: column})
    table.notes.append(Message("reading", f"The years are taken from column {term!r}."))
