"""The words that pages use for those who are rated, for levels, and for figures.

Those who are rated are teachers or, in data without teachers, schools or districts.
"""

import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxvam.options.rating import RatingOptions
from jaxvam.results.contrasts import Z_95
from jaxvam.roster.roster import TEACHER, Roster


class Words(NamedTuple):
    """What a page calls those who are rated. Every template gets it as `words`."""

    one: str  # such as "teacher"
    many: str
    group: str  # the students of one of them in one test
    groups: str
    last: str  # before the last year of one who has left
    other_causes: str  # of a high or a low rating
    whole: str = "the district"  # everyone in the fit


class Level(NamedTuple):
    """How a page describes one level."""

    short: str
    meaning: str
    tone: str  # classes of the style sheet


WITHHELD = Level("withheld", "classes did not begin alike", "level")
VERDICTS = (  # on an interval that lies below zero, around it, and above it
    "All of that range is below the average.",
    "That range includes the average, so a difference is not certain.",
    "All of that range is above the average.",
)


def words_for(roster: Roster) -> Words:
    rated = roster.options.rated
    if rated == TEACHER:
        causes = "classmates, the school and the way that classes were made up"
        words = Words(rated, "teachers", "class", "classes", "last taught", causes)
    else:
        causes = "the neighbourhood, the families and the way that students came to enrol"
        words = Words(
            rated, f"{rated}s", "year group", "year groups", "last had students in", causes
        )
    if roster.districts is not None and len(roster.districts.names) > 1:
        return words._replace(whole="all districts")
    return words


def describe_levels(options: RatingOptions, rated: str) -> list[Level]:
    bounds = itertools.pairwise([-np.inf, *options.level_cuts, np.inf])
    return [_describe_level(low, high, f"the average {rated}") for low, high in bounds]


def _describe_level(low: float, high: float, average: str) -> Level:
    """Describe the level of ratings that are from `low` to `high` standard errors above average.

    The words speak of evidence, since a level says nothing of an effect's size.
    """
    if low < 0 < high:
        if np.isfinite([low, high]).all():
            return Level("no clear difference", f"no clear difference from {average}", "level")
        side = "more" if low == -np.inf else "less"
        meaning = f"no clear evidence of {side} growth than with {average}"
        return Level(f"not clearly {side}", meaning, "level")
    side = "more" if low >= 0 else "less"
    meaning = f"evidence of {side} growth than with {average}"
    least_distance = max(low, -high)
    if least_distance >= round(Z_95, 2):
        return Level(f"clearly {side}", f"strong {meaning}", f"level {side} sure")
    if least_distance >= 1:
        return Level(f"probably {side}", f"some {meaning}", f"level {side}")
    return Level(f"perhaps {side}", f"weak {meaning}", f"level {side}")


def in_figures(value: float, decimals: int, sign: str = "") -> str:
    """Write a number with a true minus, or nothing for NaN. `sign` is "+" to write a plus too."""
    if np.isnan(value):
        return ""
    text = f"{value:{sign}z.{decimals}f}".replace("-", "−")
    return text if round(value, decimals) else text.lstrip("+")


def natural_order(name: object) -> str:
    """Return a sorting key that puts school 9 before school 10, and Álamo beside Alamo."""
    plain = unicodedata.normalize("NFKD", str(name)).casefold()
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), plain)
