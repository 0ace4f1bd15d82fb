"""Year labels that are dates. Labels arrive as keys, which `years.year_key` makes.

pandas parses the dates. But it guesses whether 5/3/2021 is in May or in March, one date at a time,
and a wrong guess would reorder the years in silence. So a set of labels has *readings* here: one
for each order of day, month and year that suits all of them.
"""

import datetime
import functools
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.errors import DataError
from jaxvam.tables.table import listing

# Each label's ordinal day, with the time of day as the fraction, or NaN if it is no date.
Reading: TypeAlias = Float[np.ndarray, " keys"]

EXCEL_ORIGIN = datetime.date(1899, 12, 30).toordinal()
EXCEL_NUMBER = re.compile(r"[34]\d{4}(\.\d+)?")  # a date from 1982 to 2036, as Excel counts it
ANY_ORDER = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b")  # 5/3/2021 or 03.05.21
QUARTER = re.compile(r"(\d{4})q([1-4])")
# pandas sees a date in nearly anything, so it is shown only what begins in one of these ways.
CLEAR_ORDER = re.compile(
    r"\d{4}([-/.]\d\d?[-/.]\d|[-/]\d\d?$|\d{4}$)"  # 2021-05-03, 2021-05, 20210503
    r"|\d\d?[- ]?[a-z]{3,}[-., ]*\d\d"  # 3 May 2021, 03-May-21
    r"|[a-z]{3,}\b.*\b\d{4}\b"  # May 2021, May 3, 2021
)


def readings(keys: Sequence[str]) -> list[Reading]:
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
    suitable = suitable or by_order
    # Beside 2021-05-03, 5/3/2021 is that same day.
    fewest = min(len(np.unique(days)) for days in suitable)
    return [days for days in suitable if len(np.unique(days)) == fewest]


def main_spellings(keys: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """Return, for each label, the position of the label that stands for all of its spellings."""
    meanings = [
        key if np.isnan(days).any() else tuple(days)
        for key, days in zip(keys, np.transpose(readings(keys)), strict=True)
    ]
    main: dict[object, int] = {}
    for position in sorted(range(len(keys)), key=lambda i: bool(ANY_ORDER.match(keys[i]))):
        main.setdefault(meanings[position], position)
    return np.array([main[meaning] for meaning in meanings], np.int64)


def match_dates(keys: Sequence[str], known: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """Return each date's position in `known`, or -1. Refuse dates that match in several ways."""
    matchings = []
    for days, known_days in itertools.product(readings(keys), readings(known)):
        is_same = abs(days[:, None] - known_days) < 1  # the time of day or the zone may differ
        matchings.append(np.where(is_same.sum(axis=1) == 1, is_same.argmax(axis=1), -1))
    counts = np.array([len(set(matching) - {-1}) for matching in matchings])
    best = np.unique(np.array(matchings)[counts == counts.max()], axis=0)
    if len(best) > 1:
        raise DataError(
            f"Which of the dates {listing(keys)} are which of {listing(known)} depends on whether "
            "the day or the month comes first. Write them year first, as in 2021-05-03.",
            code="bad-years",
        )
    return best[0]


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
    if EXCEL_NUMBER.fullmatch(key):
        return EXCEL_ORIGIN + float(key)
    if quarter := QUARTER.fullmatch(key):
        key = f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    if digits := ANY_ORDER.match(key):
        parts = dict(zip(order, digits.groups(), strict=True))
        if len(parts["y"]) == 1 or len(parts["d"]) == 4 or int(parts["m"]) > 12:
            return np.nan
        key = f"{parts['m']}/{parts['d']}/{parts['y']}{key[digits.end() :]}"
    elif not CLEAR_ORDER.match(key):
        return np.nan
    try:
        moment = pd.Timestamp(key.upper()).tz_localize(None)  # as its own clock shows it
    except (ValueError, OverflowError):
        return np.nan
    if not 1900 <= moment.year < 2200:
        return np.nan
    return moment.toordinal() + (moment - moment.normalize()) / pd.Timedelta(days=1)
