"""The times that a set of year labels stands for, which give the years' order and spacing.

Labels arrive as keys, which `years.year_key` makes. They may be numbers, school years such as
2018-19, grades, numbered waves or dates.
"""

import re
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxvam.tables.dates import EXCEL_NUMBER, Reading, readings

Times: TypeAlias = Float[np.ndarray, " years"]

NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d+)?", re.ASCII)
# A year, a wave or a term code. Other numbers may be dates, as 050321 and 10.2020 are.
ORDERED_NUMBER = re.compile(r"-?\d{1,4}(\.(?!19\d|20\d)\d+)?|(19|20)\d\d(\.\d+|\d\d?)")
YEAR_AND_TERM = re.compile(r"\d{4}[-/]\d\d?")
YEAR_WORD = r"(?:[a-z]y|(?:school |academic )?year)"  # such as SY or FY
SCHOOL_YEAR = re.compile(
    rf"(?:{YEAR_WORD} ?)?(\d{{4}}|\d\d) ?(?:[-–—/_]|to)? ?(\d{{4}}|\d\d)(?: ?{YEAR_WORD})?",
    re.ASCII,
)
WORDS_AROUND_SCHOOL_YEAR = re.compile(
    r"(\D*)((?:\d\d){1,2} ?[-–—/_] ?(?:\d\d){1,2})(\D*)", re.ASCII
)
WORDS_AROUND_NUMBER = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)", re.ASCII)
GRADE_WORD = re.compile(r"^(grade|gr|g)[ ._]*(?=[\dkp])| grade$")
EARLY_GRADES = {
    **dict.fromkeys(["pk", "pre-k", "prek", "pre-kindergarten"], -1),
    **dict.fromkeys(["k", "kg", "kn", "0k", "kindergarten"], 0),
}
SHORTEST_TERM_DAYS = 80


def possible_times(keys: list[str]) -> list[Times]:
    """Return each set of times, in years, that the labels could stand for.

    There is none unless all labels are of one kind. There may be two for dates such as 5/3/2021.
    """
    are_numbers = all(map(ORDERED_NUMBER.fullmatch, keys))
    if len(keys) == 1 and not are_numbers:
        return [np.zeros(1)]
    times = school_years(keys) or school_years(_between_same_words(WORDS_AROUND_SCHOOL_YEAR, keys))
    if not times and are_numbers:
        times = [float(key) for key in keys]
    elif not times and not all(map(NUMBER.fullmatch, keys)):
        grades: list[float] = [grade for key in keys if (grade := grade_number(key)) is not None]
        times = grades if len(grades) == len(keys) else numbered(keys)
    if not times:
        distinct = sorted({tuple(_years_since_first(days)) for days in as_dates(keys)})
        return [np.array(years) for years in distinct if len(set(years)) == len(keys)]
    # After 99, the label 0 may be the next year, or 99 may be a code.
    may_cross_a_century = 0 <= min(times) <= max(times) < 100 and any(np.diff(sorted(times)) > 60)
    return [] if may_cross_a_century or len(set(times)) < len(keys) else [np.array(times, float)]


def school_years(keys: list[str]) -> list[float] | None:
    """Return the first year of each label, if all are like 2018-19, SY18/19, 201819 or 0910."""
    first_years: list[float] = []
    for key in keys:
        halves = SCHOOL_YEAR.fullmatch(key.zfill(4) if key.isdecimal() else key)
        if not halves or (int(halves[2]) - int(halves[1])) % 100 != 1:
            return None
        first_years.append(int(halves[1]))
    if not keys or (len(keys) == 1 and len(keys[0]) <= 4):  # 2021 alone is a year, and not 20-21
        return None
    if min(first_years) >= 100:
        return first_years
    # Two-digit years make the shortest run that they can: 99, 0, 1 are 99, 100, 101.
    start = min(first_years, key=lambda start: max((year - start) % 100 for year in first_years))
    return [start + (year - start) % 100 for year in first_years]


def numbered(keys: list[str]) -> list[float] | None:
    """Return each label's number, if all have the same words around one, as "wave 2" has."""
    numbers = _between_same_words(WORDS_AROUND_NUMBER, keys)
    if not numbers or re.match(r"t ?-\d", keys[0]):  # in "t-2" the hyphen may be a minus sign
        return None
    return [int(number) for number in numbers]


def grade_number(key: str) -> int | None:
    """Return 3 for "3rd" or "grade 3", 0 for "k", and None for what is no grade."""
    bare = GRADE_WORD.sub("", key)
    number = re.fullmatch(r"(0?\d|1[0-3])(st|nd|rd|th)?", bare, re.ASCII)
    return int(number[1]) if number else EARLY_GRADES.get(bare)


def as_dates(keys: list[str]) -> list[Reading]:
    """Return the `readings` in which all labels are dates, or none if their gaps suggest codes."""
    dates = [days for days in readings(keys) if np.isfinite(days).all()]
    if dates and len(keys) > 1:
        if all(map(EXCEL_NUMBER.fullmatch, keys)) and np.any(_years_since_first(dates[0]) % 1):
            return []
        shortest_gap = np.diff(np.sort(dates[0])).min()
        if all(map(YEAR_AND_TERM.fullmatch, keys)) and shortest_gap < SHORTEST_TERM_DAYS:
            return []  # 2021-1 and 2021-2 are terms
    return dates


def _between_same_words(pattern: re.Pattern, keys: list[str]) -> list[str]:
    """Return the middle of a pattern's three groups in each label, if the other two never vary."""
    matches = [match for key in keys if (match := pattern.fullmatch(key))]
    if len(matches) < len(keys) or len({match.group(1, 3) for match in matches}) > 1:
        return []
    return [match[2] for match in matches]


def _years_since_first(moments: Reading) -> Times:
    """Return dates as years since the first, rounded if each is within 0.2 of a whole number."""
    days = np.floor(moments)
    years = (days - days.min()) / 365.25
    whole = years.round()
    is_annual = np.all(abs(years - whole) < 0.2) and len(set(whole)) == len(days)
    return whole if is_annual else years
