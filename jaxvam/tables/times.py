"""What a set of year labels tells of their times. Labels come as `year_key`s."""

import re
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxvam.tables.dates import Reading, is_excel_number, is_month_in_digits, readings

Times: TypeAlias = Float[np.ndarray, " years"]

NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d+)?", re.ASCII)
YEAR_WORD = r"(?:[a-z]y|(?:school |academic )?year)"
SCHOOL_YEAR = re.compile(
    rf"(?:{YEAR_WORD} ?)?(\d{{4}}|\d\d) ?(?:[-–—/_]|to)? ?(\d{{4}}|\d\d)(?: ?{YEAR_WORD})?",
    re.ASCII,
)
WORDED_YEAR = re.compile(r"(\D*)((?:\d\d){1,2} ?[-–—/_] ?(?:\d\d){1,2})(\D*)", re.ASCII)
SHORT_YEAR = re.compile(r"(?:[a-z]y ?'?|')\d\d", re.ASCII)
NUMBERED = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)", re.ASCII)
GRADE_WORD = re.compile(r"^(grade|gr|g)[ ._]*(?=[\dkp])| grade$")
EARLY_GRADES = dict.fromkeys(["pk", "pre-k", "prek", "pre-kindergarten"], -1) | dict.fromkeys(
    ["k", "kg", "kn", "0k", "kindergarten"], 0
)
MONTH, TERM = 28, 80  # in days, at the least


def possible_times(keys: list[str]) -> list[Times]:
    """Empty unless all labels are of one kind that tells the time. 5/3/2021 may give two."""
    if len(keys) == 1 and not NUMBER.fullmatch(keys[0]):
        return [np.zeros(1)]
    numbers = _numbers(keys)
    times = (
        school_years(keys)
        or _worded_school_years(keys)
        or (None if numbers else _grades(keys) or numbered(keys))
    )
    if (not times or _wraps(times)) and (dates := as_dates(keys)):
        distinct = {tuple(_in_years(days)) for days in dates}
        return [np.array(each) for each in sorted(distinct) if len(set(each)) == len(keys)]
    times = times or numbers
    if not times or len(set(times)) < len(keys):
        return []
    if _wraps(times):
        # FY99 and FY00 cross a century. A bare 99 may be a code.
        return [np.array(_in_one_run(times), float)] if all(map(SHORT_YEAR.fullmatch, keys)) else []
    return [np.array(times, float)]


def _wraps(times: list[float]) -> bool:
    return min(times) >= 0 and max(times) < 100 and bool(np.any(np.diff(sorted(times)) > 60))


def school_years(keys: list[str]) -> list[float] | None:
    """2018-19, 2018/2019, SY18-19, 201819 and 0910, by the year in which they begin."""
    starts: list[float] = []
    for key in keys:
        found = SCHOOL_YEAR.fullmatch(key.zfill(4) if key.isdecimal() else key)
        if not found or (int(found[2]) - int(found[1])) % 100 != 1:
            return None
        starts.append(int(found[1]))
    if len(keys) == 1 and len(keys[0]) <= 4:
        return None
    return starts if min(starts) >= 100 else _in_one_run(starts)


def _worded_school_years(keys: list[str]) -> list[float] | None:
    """The same words around a school year: "spring 2018-2019"."""
    parts = [found for key in keys if (found := WORDED_YEAR.fullmatch(key))]
    if len(parts) < len(keys) or len({(found[1], found[3]) for found in parts}) > 1:
        return None
    return school_years([found[2] for found in parts])


def _in_one_run(years: list[float]) -> list[float]:
    """Without its century, the first year is the one from which the others follow soonest."""
    first = min(years, key=lambda first: max((year - first) % 100 for year in years))
    return [first + (year - first) % 100 for year in years]


def as_dates(keys: list[str]) -> list[Reading]:
    """The readings of labels that are all dates, unless they lie as close as codes do."""
    dates = [days for days in readings(keys) if np.isfinite(days).all()]
    if not any(map(_is_annual, dates)) and (packed := _packed_dates(keys)):
        return packed
    if dates and len(keys) > 1:
        if all(map(is_excel_number, keys)) and np.ptp(dates[0]) < MONTH:
            return []
        if all(map(is_month_in_digits, keys)) and np.diff(np.sort(dates[0])).min() < TERM:
            return []  # 2021-1 and 2021-2 are terms
    return dates


def _packed_dates(keys: list[str]) -> list[Reading]:
    """050321 is a date only among others a year or so apart. 201020 and 20213 are term codes."""
    if len(keys) < 2 or not all(re.fullmatch(r"\d{5,6}", key, re.ASCII) for key in keys):
        return []
    if all(key.startswith(("19", "20")) for key in keys):
        return []
    parted = [f"{key[:-4]:0>2}/{key[-4:-2]}/{key[-2:]}" for key in keys]
    annual = [days for days in readings(parted) if np.isfinite(days).all() and _is_annual(days)]
    as_numbers = np.argsort([int(key) for key in keys])
    return [days for days in annual if np.array_equal(days.argsort(), as_numbers)] or annual


def _is_annual(days: Reading) -> bool:
    return set(np.diff(np.sort(_in_years(days)))) <= {1, 2, 3}


def _in_years(moments: Reading) -> Times:
    """From the first; whole years if they are about that far apart."""
    days = np.floor(moments)
    years = (days - days.min()) / 365.25
    whole = years.round()
    annual = np.all(abs(years - whole) < 0.2) and len(set(whole)) == len(days)
    return whole if annual else years


def _numbers(keys: list[str]) -> list[float] | None:
    return [float(key) for key in keys] if all(map(NUMBER.fullmatch, keys)) else None


def grade_number(key: str) -> int | None:
    """3 for "3rd" or "grade 3", 0 for "k"."""
    bare = GRADE_WORD.sub("", key)
    number = re.fullmatch(r"(0?\d|1[0-3])(st|nd|rd|th)?", bare, re.ASCII)
    return int(number[1]) if number else EARLY_GRADES.get(bare)


def _grades(keys: list[str]) -> list[float] | None:
    grades: list[float] = [grade for key in keys if (grade := grade_number(key)) is not None]
    return grades if len(grades) == len(keys) else None


def numbered(keys: list[str]) -> list[float] | None:
    """The same words around one number: "wave 2", "Spring 2019"."""
    parts = [found for key in keys if (found := NUMBERED.fullmatch(key))]
    if len(parts) < len(keys) or len({(found[1], found[3]) for found in parts}) > 1:
        return None
    # In "t-2, t-1" the hyphen may be a minus sign.
    return None if parts[0][1] in ("t-", "t -") else [int(found[2]) for found in parts]
