"""What to fit, and how. Importing this loads neither JAX nor pandas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real

from jaxvam.errors import DataError, require_choice
from jaxvam.options.parsing import bad_option

# Each model has a module of its name in `model.persistence`, or in `model.residual`.
PERSISTENCES = ("GP", "rGP", "VP", "CP", "ZP", "decay", "ar1")
RESIDUALS = ("unstructured", "intercept", "growth", "ar1", "toeplitz", "compound", "diagonal")
ACROSS_SUBJECTS = ("correlated", "independent")
BASELINES = ("auto", "intake", "teacher")
METHODS = ("accelerated", "em")
SOLVERS = ("auto", "dense", "cholmod", "cg")
FEWEST_PROBES = 6  # random vectors that the CG solver uses, unless `probes=` is given
MOST_PROBES = 128
INTERVALS = ("auto", "integrated", "plug-in")
DEVICES = ("auto", "cpu", "gpu")
RESERVED_GROUP_NAMES = ("teacher", "student", "residual", "persistence", "correlation")
# A grouping's IDs stand beside these columns in its table, so it cannot have their names.
EFFECT_COLUMNS = (
    *("year", "effect_year", "years_since", "n_students", "n_scored", "reliability", "index"),
    *("estimate", "std_error", "lower", "upper", "integrated_mean", "integrated_sd"),
)
USUAL_PERSISTENCE = "GP"
LAGGED_PERSISTENCE = "ZP"


def _unfit_group_name(column: object) -> DataError:
    return DataError(
        f"A grouping cannot be called {column!r}: the results need a name of its own for it, in "
        "text. Rename the column.",
        code="bad-option",
    )


@dataclass(frozen=True)
class ModelOptions:
    """The choices that define the likelihood, given the data.

    `families.choice` settles those that a call leaves open. After that, a persistence of None
    stands for the ratings model.
    """

    persistence: str | None = None
    residual: str = "unstructured"
    reml: bool = False
    groups: Mapping[str, str] = field(default_factory=dict)
    recurring: bool = False
    across_subjects: str = "correlated"
    lasting: bool | str | None = None
    baseline: str = "auto"
    school_part: bool | str = "auto"
    within_teachers: bool = False

    def __post_init__(self) -> None:
        if self.persistence is not None:
            require_choice("persistence", self.persistence, PERSISTENCES)
        require_choice("residual", self.residual, RESIDUALS)
        require_choice("across_subjects", self.across_subjects, ACROSS_SUBJECTS)
        require_choice("baseline", self.baseline, BASELINES)
        self._check_switch("reml")
        self._check_switch("recurring")
        self._check_switch("within_teachers")
        self._check_switch("school_part", or_word="auto")
        if self.lasting is not None:
            self._check_switch("lasting", or_word="drift")
        self._check_groups()
        if self.lasting and self.recurring:
            raise DataError(
                "recurring=True says that all of a teacher's effect stays from year to year, and "
                "lasting=True that a part of it does. Use one of them.",
                code="bad-option",
            )

    def _check_switch(self, name: str, or_word: str | None = None) -> None:
        """Store the named option as a bool, unless it is `or_word`. Refuse any other value."""
        value = getattr(self, name)
        if or_word and value == or_word:
            return
        if value not in (True, False):
            choices = f"True, False or {or_word!r}" if or_word else "True or False"
            raise bad_option(name, value, choices)
        object.__setattr__(self, name, bool(value))

    def _check_groups(self) -> None:
        if not isinstance(self.groups, Mapping):
            wanted = "a persistence model for each column, as in groups={'school': 'ZP'}"
            raise bad_option("groups", self.groups, wanted)
        object.__setattr__(self, "groups", dict(self.groups))
        used = {"lasting": self.lasting, "drift": self.drifts, "baseline": self.sets_baseline_apart}
        for column, persistence in self.groups.items():
            require_choice(f"groups[{column!r}]", persistence, PERSISTENCES)
            if column in RESERVED_GROUP_NAMES or not isinstance(column, str) or used.get(column):
                raise _unfit_group_name(column)

    def require_columns(self, subject: str | None, grade: str | None) -> None:
        """Refuse a model that does not suit the columns named as the subject and the grade."""
        named = [role for role, column in {"subject": subject, "grade": grade}.items() if column]
        for name in (*EFFECT_COLUMNS, *named):
            if name in self.groups:  # its IDs would share a column of the table of effects
                raise _unfit_group_name(name)
        if subject is None and self.across_subjects != ModelOptions.across_subjects:
            raise DataError(
                f"across_subjects={self.across_subjects!r} needs several subjects. Name their "
                "column with subject=, or leave across_subjects= out.",
                code="bad-option",
            )

    @property
    def drifts(self) -> bool:
        return isinstance(self.lasting, str) and self.lasting == "drift"

    @property
    def sets_baseline_apart(self) -> bool:
        """Whether classes with no past have parameters of their own, and no lasting part."""
        return self.baseline == "intake" or (self.baseline == "auto" and bool(self.lasting))

    @property
    def label(self) -> str:
        """A short name, such as "VP ar1 +school:ZP REML"."""
        applies = {
            self.persistence or "ratings": True,
            "recurring": self.recurring,
            "drift" if self.drifts else "lasting": self.lasting,
            "school-part": self.school_part is True,
            "intake": self.baseline == "intake" and not self.lasting,
            "within": self.within_teachers,
            "independent": self.across_subjects == "independent",
        }
        words = [word for word in applies if applies[word]]
        if self.residual != ModelOptions.residual:
            words.append(self.residual)
        words += [f"+{column}:{model}" for column, model in self.groups.items()]
        return " ".join([*words, "REML"] if self.reml else words)


@dataclass(frozen=True)
class RunOptions:
    """The choices that decide how the maximum and the intervals are found."""

    method: str = "accelerated"
    solver: str = "auto"
    tol: float = 1e-7
    max_iter: int = 1000
    seed: int = 0
    n_starts: int = 1
    probes: int | None = None
    device: str = "auto"
    intervals: str = "auto"

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("solver", self.solver, SOLVERS)
        require_choice("device", self.device, DEVICES)
        require_choice("intervals", self.intervals, INTERVALS)
        object.__setattr__(self, "tol", require_positive("tol", self.tol, "1e-7"))
        for name, least in (("max_iter", 1), ("seed", 0), ("n_starts", 1)):
            object.__setattr__(self, name, require_count(name, getattr(self, name), least))
        if self.probes is not None:
            object.__setattr__(self, "probes", require_count("probes", self.probes, 4))


def require_positive(argument: str, value: object, example: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value) or value <= 0:
        raise bad_option(argument, value, f"a positive number, such as {example}")
    return float(value)


def require_count(argument: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise bad_option(argument, value, f"a whole number, {least} or more")
    return int(value)
