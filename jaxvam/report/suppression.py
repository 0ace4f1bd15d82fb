"""Keeps a figure that rests on too few students from being worked out from the other figures.

Every rating is a weighted mean of classes' effects, so a hidden class would follow from a mean and
the other classes in it. Three rules prevent that.

1. A small class is joined with others of its teacher's into a *block* that has enough students. A
   teacher's figure is shown only if it takes a block whole, or not at all. A block that stays too
   small is *sealed*: it is in no figure of a teacher's that is shown.
2. A place's rating that holds a sealed block, or part of a block, is rounded so far that it leaves
   those classes anywhere in a wide range.
3. A test's effects often have a known sum, such as zero. A hidden class then needs a *cover*:
   another class of the same test that is sealed. If there is none, one is sealed to that end.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.keys import numbered
from jaxvam.results.labels import axis_codes, axis_labels
from jaxvam.results.pooling import count_distinct, row_of_each, weight_matrix
from jaxvam.results.ratings.weights import Pools, scored_links
from jaxvam.results.record import FitRecord

GIVES_AWAY = "with the other figures, it would give away one that rests on too few students"
LEFT_OPEN = 3.0  # the range that a place's rating leaves for a class, in deviations of the effects
ZERO_SUM = 0.2  # in those deviations: effects whose sum is within this count as adding up to zero
SAME_SUM = 0.02  # likewise, for two tests to count as having one sum
COARSEST = 2.0  # in standard errors: a rating that would be rounded further is not shown
ROUND_STEPS = np.array([1, 2, 5, 10])

ByClass = Int[np.ndarray, " classes"]
ClassMask = Bool[np.ndarray, " classes"]
ByRow = Float[np.ndarray, " rows"]


class Suppression:
    """The blocks of one report. A class here is a rated effect, of any year or subject of the fit.

    Args:
        overall: what the teachers' ratings pool.
        shows_others: whether a reader sees other teachers' figures, so that covers are needed.
    """

    def __init__(
        self, record: FitRecord, overall: Pools, min_students: int, shows_others: bool
    ) -> None:
        links = scored_links(record)
        links = links.take(links.effect >= 0)
        self._record = record
        self._min_students = min_students
        self._effect, link_class = numbered(links.effect)
        self._classes = links.take(row_of_each(link_class))  # one link of each
        self._size = count_distinct(links.student, link_class, len(self._effect))
        self._is_small = self._size < min_students
        self._small_fte = np.bincount(link_class, links.weight, len(self._effect)) * self._is_small
        self._weight = overall.weights.sum(0)[self._effect]  # in its teacher's rating
        effects = record.posterior.means[self._effect]
        self._deviation = np.sqrt(effects @ effects / max(1, len(effects)))

        is_affected = np.isin(links.teacher, self._classes.teacher[self._is_small])
        self._block, self._is_sealed = self._join(
            links.student[is_affected], link_class[is_affected]
        )
        self._test = numbered(record.roster.tests.number(self._classes))[1]
        self._is_exposed = self._lacks_cover() & shows_others
        self._seal_covers(self._has_known_sum(effects) & shows_others)

    def _has_known_sum(self, effects: Float[np.ndarray, " classes"]) -> ClassMask:
        """Tell for each class whether a reader could guess the sum of its test's effects.

        Without lasting parts that sum is 0. With them, years with the same teachers have one sum.
        """
        sums = np.bincount(self._test, effects)
        tests = self._classes.take(row_of_each(self._test))
        is_alike = abs(sums[:, None] - sums) < SAME_SUM * self._deviation
        is_alike &= (tests.subject[:, None] == tests.subject) & (
            tests.stage[:, None] == tests.stage
        )
        return ((abs(sums) < ZERO_SUM * self._deviation) | (is_alike.sum(1) > 1))[self._test]

    def _join(
        self, student: Int[np.ndarray, " links"], link_class: Int[np.ndarray, " links"]
    ) -> tuple[ByClass, ClassMask]:
        """Return each class's block, and whether it is sealed, given the affected teachers' links.

        Small classes are joined within a year if that is enough, then within a subject, and then
        within the teacher. Those that still fall short take in a larger class, of an earlier year
        if they can. A class that is in no rating stays alone.
        """
        classes, n_classes = self._classes, len(self._effect)
        block = np.arange(n_classes)

        def are_short() -> ClassMask:
            n_students = count_distinct(student, block[link_class], n_classes)[block]
            return (n_students > 0) & (n_students < self._min_students)

        is_latest = classes.year == classes.year.max(initial=0)
        order = np.lexsort((self._size, is_latest))
        keys = [classes.teacher, classes.subject, classes.year]
        shape = [key.max(initial=0) + 1 for key in keys]
        for depth in (3, 2, 1):
            group = np.ravel_multi_index(keys[:depth], shape[:depth])
            group = numbered(np.where(self._weight > 0, group + n_classes, np.arange(n_classes)))[1]
            is_short = are_short()
            block[is_short] = block[_first_in_group(group, order, is_short)[is_short]]
            is_short = are_short()
            partner = _first_in_group(group, order, ~is_short)
            block = np.where(is_short & (partner >= 0), block[partner], block)
        return block, are_short()

    @property
    def _is_hidden(self) -> ClassMask:
        return self._is_sealed | (np.bincount(self._block)[self._block] > 1)

    def _lacks_cover(self) -> ClassMask:
        """Tell for each class whether its test has a hidden class with no other that is sealed."""
        n_sealed = np.bincount(self._test, self._is_sealed)[self._test]
        is_bare = self._is_hidden & (n_sealed - self._is_sealed < 1)
        is_bare &= self._is_small | ~self._is_sealed  # a cover needs none of its own
        return np.bincount(self._test, is_bare)[self._test] > 0

    def _seal_covers(self, has_known_sum: ClassMask) -> None:
        """Seal a class in each test that has a known sum and lacks a cover.

        Each costs its teacher's rating, so they come from those who can cover the most tests.
        """
        teacher = self._classes.teacher
        n_covered = np.bincount(teacher, self._is_exposed & has_known_sum)[teacher]
        n_students = np.bincount(teacher, self._size)[teacher]
        order = np.lexsort((teacher, n_students, -n_covered, self._is_hidden))
        while True:
            may_cover = has_known_sum & self._lacks_cover() & ~self._is_sealed
            cover = _first_in_group(self._test, order, may_cover)
            if not (cover >= 0).any():
                return
            self._is_sealed |= np.isin(self._block, self._block[cover[cover >= 0]])

    def _stakes(self, pools: Pools) -> ByRow:
        """Return for each rating the largest weight of hidden classes that it would give away."""
        n_rows, n_classes = len(pools.points), len(self._effect)
        hidden = np.flatnonzero(self._is_hidden)
        weights = pools.weights[:, self._effect[hidden]]
        in_block = weight_matrix(
            1.0, np.arange(len(hidden)), self._block[hidden], (len(hidden), n_classes)
        )
        usual = self._weight[hidden].clip(1e-300)
        taken = (weights @ in_block).tocoo()
        row, block = taken.row, taken.col
        squares = weights.power(2) @ sparse.diags_array(1 / usual) @ in_block
        stakes = np.zeros(n_rows)
        if len(row):
            # By Cauchy and Schwarz, the two sides are equal only if the weights are in proportion.
            is_whole = np.isclose(
                taken.data**2 / (usual @ in_block)[block], squares[row, block], 1e-9, 0
            )
            of_small = (
                np.bincount(self._block, self._small_fte, n_classes)[block]
                / pools.counts["fte"][row]
            )
            np.maximum.at(
                stakes, row, np.where(self._is_sealed[block], taken.data, of_small * ~is_whole)
            )
        return stakes

    def gives_away(self, pools: Pools) -> Bool[np.ndarray, " rows"]:
        """Tell which rows of a table of teachers' figures must not be shown."""
        return self._stakes(pools) > 0

    def rounding(self, pools: Pools) -> ByRow:
        """Return the step, in points, to which each place's rating must be rounded; or 0."""
        least = LEFT_OPEN * self._deviation * self._stakes(pools) * pools.points
        power = 10 ** np.floor(np.log10(np.where(least > 0, least, 1)))
        return (
            (least > 0)
            * power
            * ROUND_STEPS[np.searchsorted(ROUND_STEPS, least / power).clip(0, 3)]
        )

    def without_forecasts(self) -> Int[np.ndarray, " teachers"]:
        """Return the teachers whose forecasts would tell of a hidden class.

        A forecast is the lasting part of a teacher's effects, and what it leaves of a test's
        effects adds up to zero in any model.
        """
        return self._classes.teacher[self._is_hidden | self._is_exposed]

    def hidden_effects(self) -> Int[np.ndarray, " n"]:
        return self._effect[self._is_hidden]

    def hides(self, effects: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
        """Tell which rows of `teacher_effects` are of hidden classes."""
        roster, classes = self._record.roster, self._classes.take(self._is_hidden)
        keys = {roster.options.rated: roster.teachers.names[classes.teacher]}
        for axis, labels in axis_labels(roster.tests).items():
            if axis == "subject" or not self._record.model.recurring:
                keys[axis] = labels[axis_codes(classes)[axis]]
        hidden = pd.MultiIndex.from_arrays(list(keys.values()))
        return pd.MultiIndex.from_frame(effects[list(keys)]).isin(hidden)


def _first_in_group(group: ByClass, order: ByClass, is_eligible: ClassMask) -> ByClass:
    """Return for each class the first eligible one of its group, in this order; or -1."""
    eligible = order[is_eligible[order]]
    groups, position = np.unique(group[eligible], return_index=True)
    first = np.full(group.max(initial=0) + 1, -1)
    first[groups] = eligible[position]
    return first[group]


def hides_with_cover(effects: pd.DataFrame, min_students: int) -> Bool[np.ndarray, " rows"]:
    """Tell which effects to hide, of a table whose effects no rating of teachers pools.

    Those are the small ones and, where a test has only one, the next smallest too.
    """
    tests = [effects[key] for key in ("year", "grade", "subject") if key in effects]
    n_scored = effects["n_scored"].where(effects["n_scored"] > 0)
    by_test = n_scored.groupby(tests, dropna=False)
    is_cover = (by_test.transform("min") < min_students) & (by_test.rank(method="first") == 2)
    return ((effects["n_scored"] < min_students) | is_cover).to_numpy()
