"""Year labels that are dates. Labels arrive as keys, which `years.year_key` makes.

dateutil parses the dates. But it guesses whether 5/3/2021 is in May or in March, one date at a
time, and a wrong guess would reorder the years in silence. So a set of labels has *readings* here:
one for each order of day, month and year that suits all of them.
"""

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from dateutil import parser
from jaxtyping import Float, Int

from jaxvam.errors import DataError
from jaxvam.tables.table import listing

# Each label's ordinal day, with the time of day as the fraction, or NaN if it is no date.
Reading: TypeAlias = Float[np.ndarray, " keys"]

SECONDS_A_DAY = 86_400
EXCEL_ORIGIN = datetime.date(1899, 12, 30).toordinal()
STATA_AND_R_ORIGINS = [datetime.date(year, 1, 1).toordinal() for year in (1960, 1970)]
EXCEL_NUMBERS = range(25_569, 60_000)  # 1970 to 2064; term codes such as 20213 lie below
# A date in digits that does not begin with a whole year, such as 5/3/2021 or 03.05.21.
ANY_ORDER = re.compile(
    r"(?<![\d:])(?<!\d[-/.])(\d\d?)[-/._ ] ?(\d\d?)[-/._ ] ?(\d{4}|\d\d)(?![\d:])\.?", re.ASCII
)
MONTH_IN_DIGITS = re.compile(r"\d{4}\D+\d\d?\D*|([a-z]+ ?)?\d\d?\D+\d{3,4}", re.ASCII)
YEAR = r"((?:19|20)\d\d)"
# Spellings that dateutil does not know, or that would otherwise be ordered as numbers.
RESPELLINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (rf"^(?!{YEAR}(?:0[1-9]|1[0-2])\d\d)(\d\d?)(\d\d){YEAR}$", r"\2/\3/\4"),  # 05032021
    (r"^(\d\d?)\.((?:19|20)\d)$", r"\g<2>0-\1"),  # 10.2020, as a number that has lost its zero
    (rf"^(\d\d?)\.{YEAR}$", r"\2-\1"),
    (r"^([a-z]+)(?:-| ?')(\d\d)$", r"1 \1 \2"),  # May-21, as Excel shows a month
    (rf"^{YEAR}m(?=\d\d?$)", r"\1-"),  # 2021m5, as Stata shows a month
    (rf"^q([1-4])[-/ ]?{YEAR}$", r"\2q\1"),
    (rf"^{YEAR}[- ]?q([1-4])$", lambda match: f"{match[1]}-{3 * int(match[2]) - 2}-1"),
    (rf"{YEAR}:(?=\d\d:)", r"\1 "),  # SAS puts a colon before the time
    (r"[_年月日]", " "),
]


def is_excel_number(key: str) -> bool:
    """Return whether a label could be a date as Excel counts it, such as 44319."""
    return bool(re.fullmatch(r"\d{5}(\.\d+)?", key, re.ASCII)) and int(key[:5]) in EXCEL_NUMBERS


def readings(keys: Sequence[str]) -> list[Reading]:
    """Return each way to read the labels as dates. Labels with one separator are read alike."""
    separators = np.array([re.sub(r"[^-/.]", "", key)[:1] for key in keys])
    groups = [np.flatnonzero(separators == separator) for separator in np.unique(separators)]
    by_group = [_readings_in_one_order([keys[i] for i in group.tolist()]) for group in groups]
    combined = []
    for choice in itertools.product(*by_group):
        days = np.full(len(keys), np.nan)
        for group, days_of_group in zip(groups, choice, strict=True):
            days[group] = days_of_group
        combined.append(days)
    # Beside 2021-05-03, 5/3/2021 is that same day.
    fewest = min(len(np.unique(days)) for days in combined)
    return [days for days in combined if len(np.unique(days)) == fewest]


def main_spellings(keys: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """Return, for each label, the position of the one that stands for all with the same meaning."""
    meanings = [
        key if np.isnan(days).any() else tuple(days)
        for key, days in zip(keys, np.transpose(readings(keys)), strict=True)
    ]
    main: dict[object, int] = {}
    unambiguous_first = sorted(range(len(keys)), key=lambda i: bool(ANY_ORDER.search(keys[i])))
    for position in unambiguous_first:
        main.setdefault(meanings[position], position)
    return np.array([main[meaning] for meaning in meanings], np.int64)


def match_dates(keys: Sequence[str], known: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """Return each date's position in `known`, or -1, by the readings in which the most agree."""
    pairs = list(itertools.product(_readings_beside(keys, known), _readings_beside(known, keys)))
    best = [np.full(len(keys), -1)]
    most_matched = 0
    # Try the same moment, the same day, and the same midnight as another time zone shows it.
    for coarsen in (np.asarray, np.floor, np.round):
        matchings = []
        for days, known_days in pairs:
            is_same = coarsen(days)[:, None] == coarsen(known_days)
            matchings.append(np.where(is_same.sum(axis=1) == 1, is_same.argmax(axis=1), -1))
        counts = [len(set(matching) - {-1}) for matching in matchings]
        if max(counts) > most_matched:
            most_matched = max(counts)
            best = [matchings[i] for i, count in enumerate(counts) if count == most_matched]
    if any(not np.array_equal(matching, best[0]) for matching in best):
        raise DataError(
            f"Which of the dates {listing(keys)} are which of {listing(known)} depends on whether "
            "the day or the month comes first. Write them year first, as in 2021-05-03.",
            code="bad-years",
        )
    return best[0]


def _readings_beside(keys: Sequence[str], others: Sequence[str]) -> list[Reading]:
    """Return the readings. Beside dates, numbers may also be Stata's or R's counts of days."""
    possible = readings(keys)
    if all(map(str.isdecimal, keys)) and not any(map(str.isdecimal, others)):
        possible += [origin + np.array(keys, float) for origin in STATA_AND_R_ORIGINS]
    return possible


def _readings_in_one_order(keys: list[str]) -> list[Reading]:
    """Return a reading for each order of day, month and year that suits all of the dates."""
    by_order = [np.array([_day(key, order) for key in keys]) for order in ("mdy", "dmy", "ymd")]
    *year_last, year_first = by_order
    is_date = np.isfinite(by_order).any(axis=0)
    suitable = [days for days in year_last if np.isfinite(days[is_date]).all()]
    # 03.05.21 is seldom year first. It may be if that looks no less like a run of years.
    if np.isfinite(year_first[is_date]).all() and all(
        _is_as_likely(year_first, days) for days in suitable
    ):
        suitable.append(year_first)
    return suitable or by_order


def _is_as_likely(days: Reading, rival: Reading) -> bool:
    """Return whether a reading's years are as many as its rival's, as close together and as late.

    Recent years that skip one or two count as no less close than earlier ones that skip none.
    """
    n_years, span, last = _count_span_and_last_year(days)
    rival_n_years, rival_span, rival_last = _count_span_and_last_year(rival)
    if last > rival_last:
        span -= 2
    return (n_years, -span, last) >= (rival_n_years, -rival_span, rival_last)


def _count_span_and_last_year(days: Reading) -> tuple[int, int, int]:
    years = {datetime.date.fromordinal(int(day)).year for day in days[np.isfinite(days)]} or {0}
    return len(years), max(years) - min(years), max(years)


@functools.lru_cache(maxsize=4096)
def _day(key: str, order: str) -> float:
    """Return a label's ordinal day, or NaN. `order`, such as "dmy", settles a date in digits."""
    if is_excel_number(key):
        day = EXCEL_ORIGIN + float(key)
    else:
        try:
            moment = _parse(key, order)
        except (ValueError, OverflowError):
            return np.nan
        day = (moment - datetime.datetime.min) / datetime.timedelta(days=1) + 1
    return round(day * SECONDS_A_DAY) / SECONDS_A_DAY


def _parse(text: str, order: str) -> datetime.datetime:
    """Return a date as its own clock shows it, or raise ValueError."""
    for pattern, replacement in RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    if digits := ANY_ORDER.search(text):
        parts = dict(zip(order, digits.groups(), strict=True))
        if len(parts["y"]) == 1 or len(parts["d"]) == 4:
            raise ValueError("the date is not in this order")
        year = parser.parserinfo().convertyear(int(parts["y"]))
        text = ANY_ORDER.sub(f"{year}-{parts['m']}-{parts['d']}", text, count=1)
    # dateutil sees a date in nearly anything, and fills in what is missing from the default.
    if re.fullmatch(r"[+-]?(\d{1,7}|\d*[.,]\d+)", text) or not re.search(r"\d{4}|[a-z]{3}", text):
        raise ValueError("a number or a code")
    moment, check = (
        parser.parse(text.upper(), default=datetime.datetime(n, n, 1), ignoretz=True)
        for n in (1, 2)
    )
    if moment != check or not 1900 <= moment.year < 2200:
        raise ValueError("the year or the month is missing")
    return moment
