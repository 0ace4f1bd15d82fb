"""Dates in any common spelling. 5/3/2021 may be in May or in March, so a set has *readings*."""

import datetime
import functools
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from dateutil import parser
from jaxtyping import Float, Int

from jaxvam.errors import DataError
from jaxvam.tables.table import listing

# Ordinal days, with the time of day as the fraction; NaN for what is no date.
Reading: TypeAlias = Float[np.ndarray, " keys"]

EXCEL_ORIGIN = datetime.date(1899, 12, 30).toordinal()
STATA_AND_R_ORIGINS = [datetime.date(year, 1, 1).toordinal() for year in (1960, 1970)]
EXCEL_NUMBERS = range(25_569, 60_000)  # 1970 to 2064; term codes such as 20213 lie below
ENGLISH = parser.parserinfo()
YEAR = r"(?P<y>(?:19|20)\d\d)"
CLOCK = re.compile(
    r"(?:,? (?:at )?|[t:_])(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    r"(?: ?[a-z]{1,5})?(?: ?[+-]\d\d(?::?\d\d)?)?$"  # the zone: a date counts as its clock shows it
)
YEAR_AFTER_CLOCK = re.compile(r"( \d\d:\d\d:\d\d(?: [a-z]+)?)( \d{4})$")  # as C and Java print it
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
ANY_ORDER = re.compile(r"(\d\d?)([-/._ ] ?)(\d\d?)\2(\d{4}|\d\d)\.?", re.ASCII)
PACKED = re.compile(rf"(\d\d?)()(\d\d){YEAR}", re.ASCII)
YEAR_FIRST = [
    re.compile(r"(?P<y>\d{4})[-/._ 年] ?(?P<m>\d\d?)[-/._ 月] ?(?P<d>\d\d?)[.日]?", re.ASCII),
    re.compile(rf"{YEAR}(?P<m>0[1-9]|1[0-2])(?P<d>\d\d)", re.ASCII),
]
QUARTERS = [re.compile(rf"{YEAR}[- ]?q(?P<q>[1-4])"), re.compile(rf"q(?P<q>[1-4])[-/ ]?{YEAR}")]
MONTH_AND_SHORT_YEAR = re.compile(r"([a-z]+)(?:-| ?')(\d\d)", re.ASCII)  # as Excel shows a month
MONTH_ONLY = [
    re.compile(rf"{YEAR}[-/m年](?P<m>\d\d?)月?", re.ASCII),
    re.compile(rf"(?P<m>\d\d?)[-/]{YEAR}", re.ASCII),
    re.compile(r"(?P<m>\d\d?)\.(?P<y>19\d\d?|20\d\d?)", re.ASCII),  # a number loses its last 0
]


def is_excel_number(key: str) -> bool:
    return bool(re.fullmatch(r"\d{5}(\.\d+)?", key, re.ASCII)) and int(key[:5]) in EXCEL_NUMBERS


def is_month_in_digits(key: str) -> bool:
    return any(pattern.fullmatch(key) for pattern in MONTH_ONLY)


def readings(keys: Sequence[str]) -> list[Reading]:
    """Each way to read these `year_key`s. Those with the same separator are read alike."""
    separators = np.array([re.sub(r"[^-/.]", "", key)[:1] for key in keys])
    groups = [np.flatnonzero(separators == each).tolist() for each in np.unique(separators)]
    found = []
    for choice in itertools.product(*(_by_order([keys[n] for n in group]) for group in groups)):
        found.append(np.full(len(keys), np.nan))
        for group, days in zip(groups, choice, strict=True):
            found[-1][group] = days
    # Beside 2021-05-03, 5/3/2021 is that same day.
    fewest = min(len(np.unique(days)) for days in found)
    return [days for days in found if len(np.unique(days)) == fewest]


def main_spellings(keys: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """For each key, the one that stands for all that are the same, or the same date."""
    days = np.transpose(readings(keys))
    meanings = [k if np.isnan(d).any() else tuple(d) for k, d in zip(keys, days, strict=True)]
    main: dict[object, int] = {}
    for n in sorted(range(len(keys)), key=lambda n: bool(ANY_ORDER.match(keys[n]))):
        main.setdefault(meanings[n], n)
    return np.array([main[each] for each in meanings], np.int64)


def match_dates(keys: Sequence[str], known: Sequence[str]) -> Int[np.ndarray, " keys"]:
    """Each date's position in `known`, or -1, by the readings in which the most agree."""
    pairs = list(itertools.product(_to_match(keys, known), _to_match(known, keys)))
    best, most = [np.full(len(keys), -1)], 0
    # The same moment, the same day, or the same midnight as another time zone shows it.
    for coarsen in (np.asarray, np.floor, np.round):
        found = []
        for ours, theirs in pairs:
            same = coarsen(ours)[:, None] == coarsen(theirs)
            found.append(np.where(same.sum(axis=1) == 1, same.argmax(axis=1), -1))
        counts = [len(set(each) - {-1}) for each in found]
        if max(counts) > most:
            most = max(counts)
            best = [each for each, count in zip(found, counts, strict=True) if count == most]
    if any(not np.array_equal(each, best[0]) for each in best):
        raise DataError(
            f"Which of the dates {listing(keys)} are which of {listing(known)} depends on whether "
            "the day or the month comes first. Write them year first, as in 2021-05-03.",
            code="bad-years",
        )
    return best[0]


def _to_match(keys: Sequence[str], others: Sequence[str]) -> list[Reading]:
    """Beside dates, a number may also be the count of days that Stata or R stores."""
    found = readings(keys)
    if all(map(str.isdecimal, keys)) and not any(map(str.isdecimal, others)):
        found += [origin + np.array(keys, float) for origin in STATA_AND_R_ORIGINS]
    return found


def _by_order(keys: list[str]) -> list[Reading]:
    every = [np.array([_day(key, order) for key in keys]) for order in ("mdy", "dmy", "ymd")]
    is_date = np.isfinite(every).any(axis=0)
    fits = [bool(np.isfinite(days[is_date]).all()) for days in every]
    year_last = list(itertools.compress(every[:2], fits))
    # 03.05.21 is seldom year first. It may be if that looks no less like a run of years.
    if fits[2] and all(_is_as_likely(every[2], days) for days in year_last):
        return [*year_last, every[2]]
    return year_last or every


def _is_as_likely(days: Reading, others: Reading) -> bool:
    """Recent years that skip one or two are as likely as an earlier run that skips none."""
    (count, closeness, last), rival = _run(days), _run(others)
    return (count, closeness + 2 * (last > rival[2]), last) >= rival


def _run(days: Reading) -> tuple[int, int, int]:
    """Greater for more years, then for closer ones, then for later ones."""
    years = {datetime.date.fromordinal(int(day)).year for day in days[np.isfinite(days)]}
    first, last = min(years, default=0), max(years, default=0)
    return len(years), first - last, last


@functools.lru_cache(maxsize=4096)
def _day(key: str, order: str) -> float:
    if is_excel_number(key):
        return _to_the_second(EXCEL_ORIGIN + float(key))
    try:
        moment = _moment(key, order).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return np.nan
    if moment.year < 1000:  # none was given
        return np.nan
    return _to_the_second((moment - datetime.datetime.min) / datetime.timedelta(days=1) + 1)


def _moment(key: str, order: str) -> datetime.datetime:
    text = YEAR_AFTER_CLOCK.sub(r"\2\1", key)
    clock = CLOCK.search(text)
    if date := _unmistakable(WEEKDAY.sub("", text[: clock.start()] if clock else text), order):
        return parser.parse(f"{date} {clock[1] if clock else ''}", default=datetime.datetime.min)
    # ISO's rarer forms: 20210503T0900, 2021-W18-1, and digits alone down to the second.
    key = re.sub(r"^(\d{8})(\d{6})$", r"\1t\2", key)
    if key.isdecimal():
        raise ValueError("a number")
    return datetime.datetime.fromisoformat(key.upper())


def _to_the_second(day: float) -> float:
    return round(day * 86_400) / 86_400


def _unmistakable(text: str, order: str) -> str:
    """Year first, or with the month's name; else empty. dateutil sees dates in nearly anything."""
    for pattern in YEAR_FIRST + MONTH_ONLY:
        if found := pattern.fullmatch(text):
            return f"{found['y']:0<4}-{found['m']}-{found.groupdict().get('d', 1)}"
    if found := ANY_ORDER.fullmatch(text) or PACKED.fullmatch(text):
        parts = dict(zip(order, found.group(1, 3, 4), strict=True))
        if len(parts["y"]) == 1 or len(parts["d"]) == 4:
            return ""
        return f"{ENGLISH.convertyear(int(parts['y']))}-{parts['m']}-{parts['d']}"
    for pattern in QUARTERS:
        if found := pattern.fullmatch(text):
            return f"{found['y']}-{3 * int(found['q']) - 2}-1"
    if (found := MONTH_AND_SHORT_YEAR.fullmatch(text)) and ENGLISH.month(found[1]):
        return f"{found[1]} {ENGLISH.convertyear(int(found[2]))}"
    has_month = any(map(ENGLISH.month, re.findall("[a-z]+", text)))
    return text.replace("_", " ") if has_month and len(re.findall(r"\d+", text)) <= 2 else ""
