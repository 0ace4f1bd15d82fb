"""The times that a set of year labels stands for, which give the years' order and spacing.

Labels arrive as keys, which `years.year_key` makes. They may be numbers, school years such as
2018-19, grades, numbered waves or dates.
"""

import re
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxvam.tables.dates import MONTH_IN_DIGITS, Reading, is_excel_number, readings

Times: TypeAlias = Float[np.ndarray, " years"]

NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d+)?", re.ASCII)
YEAR_WORD = r"(?:[a-z]y|(?:school |academic )?year)"  # such as SY or FY
SCHOOL_YEAR = re.compile(
    rf"(?:{YEAR_WORD} ?)?(\d{{4}}|\d\d) ?(?:[-–—/_]|to)? ?(\d{{4}}|\d\d)(?: ?{YEAR_WORD})?",
    re.ASCII,
)
WORDS_AROUND_SCHOOL_YEAR = re.compile(
    r"(\D*)((?:\d\d){1,2} ?[-–—/_] ?(?:\d\d){1,2})(\D*)", re.ASCII
)
WORDS_AROUND_NUMBER = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)", re.ASCII)
TWO_DIGIT_YEAR = re.compile(r"(?:[a-z]y ?'?|')\d\d", re.ASCII)  # FY99 or '99
GRADE_WORD = re.compile(r"^(grade|gr|g)[ ._]*(?=[\dkp])| grade$")
EARLY_GRADES = {
    **dict.fromkeys(["pk", "pre-k", "prek", "pre-kindergarten"], -1),
    **dict.fromkeys(["k", "kg", "kn", "0k", "kindergarten"], 0),
}
SHORTEST_MONTH_DAYS = 28
SHORTEST_TERM_DAYS = 80


def possible_times(keys: list[str]) -> list[Times]:
    """Return each set of times, in years, that the labels could stand for.

    There is none unless all labels are of one kind. There may be two for dates such as 5/3/2021.
    """
    are_numbers = all(map(NUMBER.fullmatch, keys))
    if len(keys) == 1 and not are_numbers:
        return [np.zeros(1)]
    times = school_years(keys) or _worded_school_years(keys)
    if not times and not are_numbers:
        times = _grade_numbers(keys) or numbered(keys)
    if (not times or _may_cross_a_century(times)) and (dates := as_dates(keys)):
        distinct = sorted({tuple(_years_since_first(days)) for days in dates})
        return [np.array(years) for years in distinct if len(set(years)) == len(keys)]
    if not times and are_numbers:
        times = [float(key) for key in keys]
    if not times or len(set(times)) < len(keys):
        return []
    if _may_cross_a_century(times):
        if not all(map(TWO_DIGIT_YEAR.fullmatch, keys)):  # a bare 99 may be a code
            return []
        times = _across_a_century(times)
    return [np.array(times, float)]


def school_years(keys: list[str]) -> list[float] | None:
    """Return the first year of each label, if all are like 2018-19, SY18/19, 201819 or 0910."""
    first_years: list[float] = []
    for key in keys:
        halves = SCHOOL_YEAR.fullmatch(key.zfill(4) if key.isdecimal() else key)
        if not halves or (int(halves[2]) - int(halves[1])) % 100 != 1:
            return None
        first_years.append(int(halves[1]))
    if len(keys) == 1 and len(keys[0]) <= 4:  # 2021 alone is a year, and not 20-21
        return None
    return first_years if min(first_years) >= 100 else _across_a_century(first_years)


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
    """Return the readings in which all labels are dates, unless they lie as close as codes do."""
    dates = [days for days in readings(keys) if np.isfinite(days).all()]
    if not any(map(_is_annual, dates)) and (packed := _six_digit_dates(keys)):
        return packed
    if dates and len(keys) > 1:
        if all(map(is_excel_number, keys)) and np.ptp(dates[0]) < SHORTEST_MONTH_DAYS:
            return []
        shortest_gap = np.diff(np.sort(dates[0])).min()
        if all(map(MONTH_IN_DIGITS.fullmatch, keys)) and shortest_gap < SHORTEST_TERM_DAYS:
            return []  # 2021-1 and 2021-2 are terms
    return dates


def _grade_numbers(keys: list[str]) -> list[float] | None:
    grades: list[float] = [grade for key in keys if (grade := grade_number(key)) is not None]
    return grades if len(grades) == len(keys) else None


def _worded_school_years(keys: list[str]) -> list[float] | None:
    """Return the first year of each label, if all are like "spring 2018-2019"."""
    bare = _between_same_words(WORDS_AROUND_SCHOOL_YEAR, keys)
    return school_years(bare) if bare else None


def _between_same_words(pattern: re.Pattern, keys: list[str]) -> list[str] | None:
    """Return the middle of a pattern's three groups in each label, if the other two never vary."""
    matches = [match for key in keys if (match := pattern.fullmatch(key))]
    if len(matches) < len(keys) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    return [match[2] for match in matches]


def _may_cross_a_century(times: list[float]) -> bool:
    return min(times) >= 0 and max(times) < 100 and bool(np.any(np.diff(sorted(times)) > 60))


def _across_a_century(years: list[float]) -> list[float]:
    """Return two-digit years as the shortest run that they can make: 99, 0, 1 as 99, 100, 101."""
    first = min(years, key=lambda first: max((year - first) % 100 for year in years))
    return [first + (year - first) % 100 for year in years]


def _six_digit_dates(keys: list[str]) -> list[Reading]:
    """Return the readings of labels like 050321, if they are dates about a year apart."""
    if len(keys) < 2 or not all(re.fullmatch(r"\d{5,6}", key, re.ASCII) for key in keys):
        return []
    if all(key.startswith(("19", "20")) for key in keys):  # term codes, such as 201020
        return []
    separated = [f"{key[:-4]:0>2}/{key[-4:-2]}/{key[-2:]}" for key in keys]
    annual = [days for days in readings(separated) if np.isfinite(days).all() and _is_annual(days)]
    order_as_numbers = np.argsort([int(key) for key in keys])
    return [days for days in annual if np.array_equal(days.argsort(), order_as_numbers)] or annual


def _is_annual(days: Reading) -> bool:
    return set(np.diff(np.sort(_years_since_first(days)))) <= {1, 2, 3}


def _years_since_first(moments: Reading) -> Times:
    """Return dates as years since the first, rounded if each is within 0.2 of a whole number."""
    days = np.floor(moments)
    years = (days - days.min()) / 365.25
    whole = years.round()
    is_annual = np.all(abs(years - whole) < 0.2) and len(set(whole)) == len(days)
    return whole if is_annual else years
