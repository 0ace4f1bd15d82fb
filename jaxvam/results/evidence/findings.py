"""The result of one check of the ratings: its figure, its error, a verdict, and its meaning.

A *tilt* is the slope of teachers' effects on something that their classes brought, such as earlier
scores. docs/evidence.md explains each check.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxvam.results.pooling import Codes, Values, centred
from jaxvam.results.words import in_words_of

FEWEST_CLUSTERS = 8  # for a standard error
FEWEST_TO_PASS = 20  # clusters, to say that nothing is off
WELL_BEYOND = 1.5  # tolerances; in a whole state, any figure is clearly on one side
TOO_THIN = "too little data for a verdict"
SOME_TILT = "some tilt"
NO_SCHOOLS = "it needs each student's school; fit with school="
NO_TEACHERS = "it is a check of teachers, and the data has none"


class Kind(NamedTuple):
    """A kind of check. The defaults are those of a tilt."""

    question: str
    answer: str  # for a reader who knows no statistics; it is given the figure, trait and test
    furthest: float  # from `expected`: how far the interval may reach in a check that is passed
    verdicts: tuple[str, str, str] = ("large tilt", "no large tilt", "large tilt")  # low to high
    expected: float = 0.0
    tolerance: float = 0.1  # a figure is off if it lies clearly further than this from `expected`


KINDS = {
    "tracking": Kind(
        "Are students put in classes by their earlier scores?",
        "Beyond chance, {figure}% of the differences in schoolmates’ earlier scores lie between "
        "their classes.",
        furthest=0.2,
        verdicts=(
            "classes are more alike than by chance",
            "no clear tracking",
            "classes are tracked",
        ),
        tolerance=0.03,
    ),
    "tilt": Kind(
        "Do the ratings follow where a class began?",
        "Where a class is a typical step above others in {trait}, its teacher’s effect differs by "
        "{figure} of the typical step between teachers. It should be near 0.",
        furthest=0.25,
    ),
    "test_tilt": Kind(
        "Do they follow it in any one test?",
        "The clearest tilt is {figure}, in {test}. The interval allows for its being the worst of "
        "all tests.",
        furthest=0.6,
    ),
    "school_tilt": Kind(
        "Do they follow where a school’s students began?",
        "Where a school is a typical step above others in earlier scores, its classes’ effects "
        "differ by {figure} of the typical step between teachers.",
        furthest=0.3,
    ),
    "stability": Kind(
        "Does a teacher do about as well from one year to the next?",
        "Two successive years, each taken alone, correlate {figure}.",
        furthest=0.4,
        verdicts=("years disagree", "years are not clearly alike", "years are alike in part"),
        expected=np.nan,
        tolerance=0.0,
    ),
    "forecast": Kind(
        "Do a teacher’s other years foretell this one?",
        "Classes showed {figure} of what their teachers’ other years foretold. It should be near "
        "1, though tilted ratings can pass this too.",
        furthest=0.7,
        verdicts=("effects are overstated", "as expected", "effects are understated"),
        expected=1.0,
        tolerance=0.05,
    ),
    "switchers": Kind(
        "When the teachers of a grade change, do its scores follow?",
        "Scores moved by {figure} of what the change of teachers foretold. It should be near 1.",
        furthest=0.95,
        verdicts=("scores follow too little", "as expected", "scores follow too much"),
        expected=1.0,
        tolerance=0.05,
    ),
    "placebo": Kind(
        "Do earlier scores, which new teachers cannot have changed, follow too?",
        "They moved by {figure} of the same forecast. It should be near 0.",
        furthest=0.95,
        verdicts=("earlier scores move against", "no clear sign", "earlier scores follow too"),
        tolerance=0.2,
    ),
}
MEANINGS = {
    "classes are tracked": "That is no fault, but it makes the next check matter more.",
    "large tilt": (
        "Unless such classes truly get different teachers, the ratings measure in part which "
        "students a teacher was given."
    ),
    SOME_TILT: "That is more than chance, but not clearly large.",
    "no large tilt": "Fair ratings have a small tilt too.",
    "years are alike in part": "One year’s class is a small sample, so this is never near 1.",
    "effects are overstated": "Differences between teachers are smaller than they are shown.",
    "effects are understated": "Differences between teachers are larger than they are shown.",
    "scores follow too little": "The ratings then credit teachers with what is not theirs.",
    "earlier scores follow too": "The last check may then reflect a change of students.",
    TOO_THIN: "More schools or years would tell.",
}


class Points(NamedTuple):
    """The points behind a check's figure, which its plot shows. A weight counts students."""

    x: Values
    y: Values
    weight: Values


@dataclass(frozen=True)
class Finding:
    """The result of one check."""

    name: str  # a key of `KINDS`, and after a colon any column that it is of
    estimate: float = np.nan
    std_error: float = np.nan
    n: int = 0  # of points
    n_clusters: int = 0
    points: Points | None = None
    lack: str = ""  # why there is no figure, if there is none
    trait: str = ""  # what a tilt is on, unless that is earlier scores
    test: str = ""  # the one test that the figure is of, if any
    n_tried: int = 1  # of how many figures this is the worst
    rated: str = "teacher"  # the word for those who are rated

    @property
    def family(self) -> str:
        """Its key in `KINDS`."""
        return self.name.partition(":")[0]

    @property
    def kind(self) -> Kind:
        return KINDS[self.family]

    @property
    def margin(self) -> float:
        """Half of its 95% interval, widened by Bonferroni's rule if it is the worst of several."""
        return self.std_error * stdtrit(max(1, self.n_clusters - 1), 1 - 0.025 / self.n_tried)

    @property
    def is_tilt(self) -> bool:
        return self.family.endswith("tilt")

    @property
    def _gap(self) -> float:
        return self.estimate - np.nan_to_num(self.kind.expected)

    @property
    def side(self) -> int:
        """−1 if the figure is clearly too low, 1 if it is clearly too high, and else 0."""
        size, tolerance = abs(self._gap), self.kind.tolerance
        is_off = size - self.margin > tolerance and size > WELL_BEYOND * tolerance
        return int(np.sign(self._gap)) if is_off else 0

    @property
    def _lack(self) -> str:
        return self._reworded(self.lack)

    @property
    def verdict(self) -> str:
        if self.lack == NO_TEACHERS:
            return f"does not apply: {self.lack}"
        if self.lack:
            return f"not available: {self._lack}"
        if self.side:
            return self.kind.verdicts[1 + self.side]
        if self.is_tilt and abs(self.estimate) > np.maximum(self.kind.tolerance, self.margin):
            return SOME_TILT
        is_near = abs(self._gap) + self.margin <= self.kind.furthest
        return self.kind.verdicts[1] if is_near and self.n_clusters >= FEWEST_TO_PASS else TOO_THIN

    @property
    def question(self) -> str:
        if self.trait:
            return f"Do the ratings follow “{self.trait}”?"
        return (
            self.kind.question if self.lack == NO_TEACHERS else self._reworded(self.kind.question)
        )

    def _reworded(self, text: str) -> str:
        return in_words_of(self.rated, text)

    @property
    def answer(self) -> str:
        """What the check showed and what that means, for a reader who knows no statistics."""
        if self.lack == NO_TEACHERS:
            return f"This does not apply: {self.lack}."
        if self.lack:
            return f"This could not be checked: {self._lack}."
        scale, decimals = (100, 0) if self.family == "tracking" else (1, 2)
        figure = f"{scale * self.estimate:z.{decimals}f}".replace("-", "−")
        if np.isfinite(self.margin):
            figure += f" ± {scale * self.margin:.{decimals}f}"
        trait = "that" if self.trait else "earlier scores"
        answer = self._reworded(f"{self.kind.answer} {MEANINGS.get(self.verdict, '')}")
        return answer.format(figure=figure, trait=trait, test=self.test).strip()


def table_of(findings: list[Finding]) -> pd.DataFrame:
    """Return the table of `Fit.validate`."""
    rows = [(f.name, f.estimate, f.std_error, f.kind.expected, f.n, f.verdict) for f in findings]
    columns = ["check", "estimate", "std_error", "expected", "n", "verdict"]
    return pd.DataFrame(rows, columns=columns)


def from_influence(
    name: str, estimate: float, influence: Values, cluster: Codes, points: Points
) -> Finding:
    """Return a finding with a clustered standard error, from each point's `influence` on it."""
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], influence)
    error = np.sqrt(sums @ sums / (1 - 1 / len(sums))) if len(sums) >= FEWEST_CLUSTERS else np.nan
    return Finding(name, float(estimate), float(error), len(influence), len(sums), points)


def slope(
    name: str, points: Points, test: Codes, cluster: Codes, lack: str, per_deviation: bool = False
) -> Finding:
    """Return the slope of y on x within tests, by weighted least squares, as a finding.

    With `per_deviation`, x is in its own standard deviations. `lack` is the reason to give if x
    hardly varies.
    """
    is_known = np.isfinite(points.x) & np.isfinite(points.y)
    test, weight = test[is_known], points.weight[is_known]
    x = centred(points.x[is_known], test, weight)
    y = centred(points.y[is_known], test, weight)
    df = len(x) - len(np.unique(test)) - 1
    rounding = 1e-20 * (weight @ points.x[is_known] ** 2) if per_deviation else 1e-12 * weight.sum()
    if df < 1 or weight @ x**2 <= rounding:
        return Finding(name, lack=lack)
    if per_deviation:
        x /= np.sqrt(np.average(x**2, weights=weight))
    squares = weight @ x**2
    estimate = weight @ (x * y) / squares
    influence = weight * x * (y - estimate * x) / squares * np.sqrt(len(x) / df)
    return from_influence(name, estimate, influence, cluster[is_known], Points(x, y, weight))
