"""How to read a roster. The command imports this early, so it needs no NumPy or pandas."""

import contextlib
import io
import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options.fitting import require_count

DUPLICATES = ("error", "first", "last", "mean", "highest")
STANDARDS = ("z", "nce")
NEEDS_PRIOR = ("own", "any", "all")
CONTEXTS = ("auto", "class", "school", "none")
MISSING = ("at-random", "teacher", "student", "both")
PRIOR_SLOPE = "prior()"  # in `slopes=`, the latest earlier score

Columns = str | Sequence[str]  # the column of an ID, or the several that make it up


@dataclass(frozen=True)
class ReadOptions:
    formula: str | None = None
    student: Columns = "student"
    teacher: Columns = "teacher"
    year: str | None = "year"  # None for a file of one occasion
    score: str | None = "y"  # None for an outcome alone
    weight: str | None = None  # a column of the links or, if named, of data without links
    groups: tuple[str, ...] = ()
    slopes: tuple[str, ...] = ()
    year_order: Sequence[Label] | None = None  # or one text with commas; kept as a tuple
    duplicates: str = "error"
    scale_shares: bool = False
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None  # a name, or a position counted from 0
    subject: str | None = None
    grade: str | None = None
    where: Any = None  # a mapping or texts; kept as a tuple of values for each column
    standardize: str | None = None
    year_spacing: str | Sequence[float] | None = None  # "even", or each year's time as a tuple
    school: str | None = None  # the column of schools
    prior: int | None = None  # years of earlier scores to condition on
    needs_prior: str = "own"
    error: str | None = None  # the column of standard errors of measurement
    reliability: float | Mapping[Label, float] | Sequence[float] | str | None = None
    compare_by: tuple[str, ...] = ()  # columns that the ratings are checked against
    missing_scores: Any = None  # kept as a tuple of texts, such as "999" or "math=0"
    outcome: str | None = None  # the column of one yes or no for each student
    outcome_formula: str | None = None  # its covariates
    missing: str = "at-random"
    context: str = "auto"  # which means of earlier scores the lagged model controls for

    def __post_init__(self) -> None:
        for argument in ("groups", "slopes", "compare_by"):
            object.__setattr__(self, argument, column_names(argument, getattr(self, argument)))
        object.__setattr__(self, "year_order", _year_labels(self.year_order))
        object.__setattr__(self, "year_spacing", _year_times(self.year_spacing))
        object.__setattr__(self, "where", _conditions(self.where))
        object.__setattr__(self, "missing_scores", _missing_codes(self.missing_scores))
        for argument in ("student", "teacher"):
            object.__setattr__(self, argument, _id_columns(argument, getattr(self, argument)))
        self._check_events()
        self._check_columns()
        self._check_noise_and_priors()
        if self.standardize is not None:
            require_choice("standardize", self.standardize, STANDARDS)
        for argument, example in {"formula": "y ~ 0 + C(year)", "outcome_formula": "poor"}.items():
            text = getattr(self, argument)
            if text is not None and not (isinstance(text, str) and text.strip()):
                raise DataError(
                    f'{argument}={text!r} must be text such as "{example}".', code="bad-option"
                )
        require_choice("duplicates", self.duplicates, DUPLICATES)
        if not isinstance(self.scale_shares, bool):
            raise DataError(
                f"scale_shares={self.scale_shares!r} must be True or False.", code="bad-option"
            )
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise DataError(
                f"sheet={self.sheet!r} must be a sheet's name or its position.", code="bad-option"
            )
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f"encoding={self.encoding!r} is not a text encoding. "
                    'Use a name such as "utf-8", "cp1252" or "cp1250".',
                    code="bad-option",
                ) from None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that place a score, by their role, in the order of the default formula."""
        named = {"subject": self.subject, "grade": self.grade, "year": self.year or "year"}
        return {role: name for role, name in named.items() if name is not None}

    @property
    def groupings(self) -> tuple[str, ...]:
        """The columns of IDs to which students are linked, besides the teachers'."""
        is_further = self.school is not None and self.school not in self.groups
        return (*self.groups, *[cast(str, self.school)] * is_further)

    @property
    def school_key(self) -> str | None:
        """`school=`; or else the grouping that is called so."""
        return self.school or next((g for g in self.groups if "school" in g.casefold()), None)

    @property
    def names_weight(self) -> bool:
        return self.weight is not None

    @property
    def weight_column(self) -> str:
        return "weight" if self.weight is None else self.weight

    @property
    def key_columns(self) -> list[str]:
        """The names by which a header is recognised."""
        return [*id_parts(self.student), *self.roles.values(), *id_parts(self.teacher)]

    @property
    def has_errors(self) -> bool:
        return self.error is not None or self.reliability is not None

    @property
    def event(self) -> str | None:
        """What a probit is fitted to, beside the scores."""
        if self.outcome is not None:
            return "outcome"
        return None if self.missing == ReadOptions.missing else "attendance"

    @property
    def event_keyword(self) -> str:
        return "missing=" if self.outcome is None else "outcome="

    def refuse_with_events(self, what: str) -> None:
        if self.event is not None:
            raise DataError(
                f"{what} cannot go with {self.event_keyword}. Use a fit without it.",
                code="unsuitable-model",
            )

    def require_scores(self, what: str) -> None:
        if self.score is None:
            raise DataError(
                f"{what} is of scores, and this fit has score=None. See its outcome_effects.",
                code="not-in-fit",
            )

    def _check_events(self) -> None:
        require_choice("missing", self.missing, MISSING)
        if self.outcome is None and (self.score is None or self.outcome_formula is not None):
            given = "score=None" if self.score is None else "outcome_formula="
            raise DataError(
                f"{given} needs an outcome. Name a column of yes and no with outcome=.",
                code="bad-option",
            )
        if self.outcome is not None and self.missing != ReadOptions.missing:
            raise DataError(
                "outcome= cannot go with missing=: a fit has one probit. Fit each apart.",
                code="unsuitable-model",
            )
        if self.score is None and self.formula is not None:  # it can only be the outcome's
            if self.outcome_formula is not None:
                raise DataError(
                    "With score=None, formula= and outcome_formula= are one. Give one of them.",
                    code="bad-option",
                )
            object.__setattr__(self, "outcome_formula", self.formula)
            object.__setattr__(self, "formula", None)

    def _check_noise_and_priors(self) -> None:
        require_choice("needs_prior", self.needs_prior, NEEDS_PRIOR)
        require_choice("context", self.context, CONTEXTS)
        if self.prior is not None:
            object.__setattr__(self, "prior", require_count("prior", self.prior, 1))
        if self.reliability is not None:
            object.__setattr__(self, "reliability", _reliabilities(self.reliability))
        if self.error is not None and self.reliability is not None:
            raise DataError(
                "error= and reliability= both say how exact the scores are. Give one of them.",
                code="bad-option",
            )

    def _check_columns(self) -> None:
        roles = [(role, getattr(self, role)) for role in ("student", "teacher")]
        optional = ("year", "subject", "grade", "score", "outcome")
        roles += [(role, name) for role in optional if (name := getattr(self, role)) is not None]
        roles += [("groups", name) for name in self.groups]
        roles += [("school", name) for name in self.groupings[len(self.groups) :]]
        roles += [("error", self.error)] * (self.error is not None)
        others = [("weight", self.weight_column), *(("slopes", name) for name in self.slopes)]
        for role, given in [*roles, *others]:
            for name in id_parts(given) if role in ("student", "teacher") else [given]:
                if not isinstance(name, str) or not name.strip():
                    raise DataError(
                        f"{role}={name!r} must be the name of a column, as text.", code="bad-option"
                    )
        taken: dict[str, str] = {}
        for role, name in roles:
            if name in taken:
                raise DataError(
                    f"{taken[name]}= and {role}= both name the column {name!r}. "
                    "Give each a column of its own.",
                    code="bad-option",
                )
            taken[name] = role


def column_names(argument: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise DataError(f"{argument}={value!r} must be a list of column names.", code="bad-option")
    names = tuple(value)
    for position, name in enumerate(names):
        if name in names[:position]:
            raise DataError(
                f"{argument}= names the column {name!r} twice. Name it once.", code="bad-option"
            )
    return names


def id_parts(columns: Columns) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(columns)


def id_title(columns: Columns) -> str:
    """What messages call an ID's columns."""
    return "/".join(id_parts(columns))


def _id_columns(argument: str, value: object) -> Columns:
    names = () if isinstance(value, Set | Mapping) else column_names(argument, value)
    if not names:
        raise DataError(
            f"{argument}={value!r} must be a column's name, or a list of names.", code="bad-option"
        )
    return names[0] if len(names) == 1 else names


def split_condition(text: str) -> tuple[str, str]:
    """The column and the value of "TERM=Spring"; of "attendance>=0.9", with its sign."""
    found = re.fullmatch(r"([^=]+?)(?:=(.*)|([<>!]=.*))|([^=]+?)([<>][^=]*)", text, re.DOTALL)
    if found is None:
        raise DataError(
            f"where={text!r} is not valid. Write it as in TERM=Spring or attendance>=0.9, and in "
            "a shell put it in quotes.",
            code="bad-option",
        )
    column, value = (part for part in found.groups() if part is not None)
    return column, value


def _conditions(where: object) -> dict[str, tuple] | None:
    if where is None:
        return None
    example = "as in where={'TERM': 'Spring', 'grade': [3, 4, 5], 'attendance': '>=0.9'}"
    written = [where] if isinstance(where, str) else where
    if isinstance(written, list | tuple) and all(isinstance(each, str) for each in written):
        pairs = list(map(split_condition, written))
        where = {name: [value for own, value in pairs if own == name] for name, _ in pairs}
    if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
        raise DataError(
            f"where={where!r} must map columns to the values to keep, {example}.", code="bad-option"
        )
    conditions = {}
    for name, given in where.items():
        values = [given]
        if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping):
            values = sorted(given, key=str) if isinstance(given, Set) else list(given)
        if not values or any(callable(v) or not isinstance(v, Hashable) for v in values):
            raise DataError(
                f"where= must give {name!r} a value or a list of values, {example}.",
                code="bad-option",
            )
        conditions[name] = tuple(v.item() if hasattr(v, "item") else v for v in values)
    return conditions or None


def _missing_codes(value: object) -> tuple[str, ...] | None:
    def listed(given: object) -> list:
        if isinstance(given, str):
            return [part.strip() for part in given.split(",")]
        return (
            [e for each in given for e in listed(each)] if isinstance(given, Iterable) else [given]
        )

    if value is None:
        return None
    by_subject = value.items() if isinstance(value, Mapping) else [("", value)]
    pairs = [(subject, code) for subject, own in by_subject for code in listed(own)]
    if not all(
        isinstance(code, str | Real) and not isinstance(code, bool) and code != ""
        for _, code in pairs
    ):
        raise DataError(
            f"missing_scores={value!r} is not valid. Give numbers or words, as in [998, 999, "
            f"'ABS'] or {{'math': 0}}.",
            code="bad-option",
        )
    return tuple(sorted(f"{subject}={code}".removeprefix("=") for subject, code in pairs)) or None


def _year_labels(value: object) -> tuple[Label, ...] | None:
    if value is None:
        return None
    if isinstance(value, str):
        return tuple(label.strip() for label in value.split(","))
    if isinstance(value, Set | Mapping) or not isinstance(value, Iterable):
        raise DataError(
            f"year_order={value!r} must be a list of the years, earliest first.", code="bad-option"
        )
    return tuple(value)


def rising_numbers(value: object) -> tuple[float, ...]:
    """From a list, or text with commas. Empty unless all are finite and each exceeds the last."""
    given = value.split(",") if isinstance(value, str) else value
    numbers: tuple[float, ...] = ()
    if isinstance(given, Iterable) and not isinstance(given, Set | Mapping):
        with contextlib.suppress(TypeError, ValueError):
            numbers = tuple(map(float, given))
    rises = all(first < second for first, second in itertools.pairwise(numbers))
    return numbers if rises and all(map(math.isfinite, numbers)) else ()


def _year_times(value: object) -> str | tuple[float, ...] | None:
    if value is None or (isinstance(value, str) and value == "even"):
        return value
    times = rising_numbers(value)
    if not times:
        raise DataError(
            f'year_spacing={value!r} is not valid. Give "even", or the time of each year as '
            "rising numbers, such as [0, 0.5, 1].",
            code="bad-option",
        )
    return times


def _reliabilities(value: object) -> float | dict[str, float] | tuple[float, ...]:
    """The command gives text: "0.9", or "math=0.9,reading=0.85"."""

    def checked(each: object) -> float:
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(each, bool) and 0 < (number := float(cast(float, each))) <= 1:
                return number
        raise DataError(
            f"reliability={value!r} is not valid. Give a number above 0 and at most 1, such as "
            f"0.9; or one for each subject, as {{'math': 0.9, 'reading': 0.85}} or "
            "math=0.9,reading=0.85.",
            code="bad-option",
        )

    given = value
    if isinstance(value, str) and "=" in value:
        given = dict(part.rpartition("=")[::2] for part in value.split(","))
    if hasattr(given, "items"):
        return {str(subject).strip(): checked(each) for subject, each in given.items()}
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Set)
    return tuple(map(checked, cast(Iterable, given))) if is_list else checked(given)
