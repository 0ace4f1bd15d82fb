"""How to read a roster. The command imports this early, so it needs no NumPy or pandas."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxvam.annotations import Label
from jaxvam.errors import DataError, require_choice
from jaxvam.options import parsing
from jaxvam.options.fitting import require_count
from jaxvam.options.parsing import Columns, bad_option, id_parts

DUPLICATES = ("error", "first", "last", "mean", "highest")
STANDARDS = ("z", "nce")
NEEDS_PRIOR = ("own", "any", "all")
CONTEXTS = ("auto", "class", "school", "none")
MISSING = ("at-random", "teacher", "student", "both")
EXACTNESS = ("error", "reliability", "precision")  # the keywords that say how exact scores are
PRIOR_SLOPE = "prior()"  # in `slopes=`, the latest earlier score
ONE_COLUMN = (  # the optional keywords that each name a column of its own
    *("year", "subject", "grade", "score", "outcome", "error", "precision", "term"),
    *("school", "district", "section"),
)

# For each option that may be given in several forms, the function that gives its stored form.
PARSERS: dict[str, Callable[[Any], object]] = {
    "groups": partial(parsing.column_names, "groups"),
    "slopes": partial(parsing.column_names, "slopes"),
    "compare_by": partial(parsing.column_names, "compare_by"),
    "accept": parsing.refusal_codes,
    "year_order": parsing.year_labels,
    "year_spacing": parsing.year_times,
    "where": parsing.conditions,
    "missing_scores": parsing.missing_codes,
    "student": partial(parsing.id_columns, "student"),
    "teacher": partial(parsing.id_columns, "teacher"),
    "reliability": parsing.reliabilities,
    "predictors": parsing.predicting_subjects,
    "rate": partial(parsing.subject_names, "rate"),
}
CHOICES = {
    "duplicates": DUPLICATES,
    "standardize": STANDARDS,
    "needs_prior": NEEDS_PRIOR,
    "context": CONTEXTS,
    "missing": MISSING,
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `jaxvam.fit` that decide what is read from the input, checked."""

    formula: str | None = None
    student: Columns = "student"
    teacher: Columns = "teacher"  # where there are no teachers, the column of `rated`
    year: str | None = "year"  # None for a file of one occasion
    score: str | None = "y"  # None for an outcome alone
    weight: str | None = None  # the column of shares: in the links or, without links, in the data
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
    outcome: str | None = None  # the column of one yes or no, or one number, for each student
    outcome_formula: str | None = None  # the outcome's covariates
    missing: str = "at-random"
    context: str = "auto"  # which means of earlier scores the lagged model controls for
    section: str | None = None  # the column of class sections; among `groups` if it is modelled
    district: str | None = None  # the column of districts
    term: str | None = None  # the column of terms, such as fall and spring
    predictors: Any = None  # kept as a tuple of earlier subjects for each subject
    rate: Any = None  # kept as a tuple of subjects
    accept: tuple[str, ...] = ()  # the codes of the refusals that the user overrules
    precision: str | None = None  # the column of the scores' precision weights

    def __post_init__(self) -> None:
        if self.teacher is None:
            object.__setattr__(self, "school", self.school or (None if self.district else "school"))
            object.__setattr__(self, "teacher", self.school or self.district)
        if self.term is not None and self.year == self.term:  # as in "Fall 2018-2019"
            object.__setattr__(self, "year", ReadOptions.year)
        for name, parse in PARSERS.items():
            object.__setattr__(self, name, parse(getattr(self, name)))
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not getattr(ReadOptions, name):  # None, for some
                require_choice(name, value, choices)
        if self.prior is not None:
            object.__setattr__(self, "prior", require_count("prior", self.prior, 1))
        given = [f"{name}=" for name in EXACTNESS if getattr(self, name) is not None]
        if len(given) > 1:
            text = f"{given[0]} and {given[1]} both say how exact the scores are. Give one of them."
            raise DataError(text, code="bad-option")
        self._check_events()
        self._check_columns()
        for name in ("formula", "outcome_formula"):
            if (text := getattr(self, name)) is not None and not _is_text(text):
                raise bad_option(name, text, 'text such as "y ~ 0 + C(year)"')
        if not isinstance(self.scale_shares, bool):
            raise bad_option("scale_shares", self.scale_shares, "True or False")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise bad_option("sheet", self.sheet, "a sheet's name or its position")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError, ValueError):
                wanted = 'a text encoding, such as "utf-8", "cp1252" or "cp1250"'
                raise bad_option("encoding", self.encoding, wanted) from None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that place a score, by their role, in the order of the default formula."""
        named = {"subject": self.subject, "grade": self.grade, "year": self.year or "year"}
        return {role: name for role, name in named.items() if name is not None}

    @property
    def places(self) -> dict[str, str]:
        """The columns of the schools and of the districts, by their role."""
        named = {"school": self.school, "district": self.district}
        return {role: name for role, name in named.items() if name is not None}

    @property
    def rated(self) -> str:
        """Who has the classes: a "teacher" or, in data without teachers, a "school" or "district".

        The roster's teachers are then the schools or districts, and a class is a whole grade.
        """
        roles = (role for role, column in self.places.items() if column == self.teacher)
        return next(roles, "teacher")

    @property
    def groupings(self) -> tuple[str, ...]:
        """The columns of IDs to which students are linked, besides the teachers'."""
        sections = [] if self.section is None else [self.section]
        return tuple(dict.fromkeys([*self.groups, *self.places.values(), *sections]))

    @property
    def lagged_keywords(self) -> list[str]:
        """The keywords that were given and that only a model with earlier scores can honour."""
        names = ("term", "predictors", "rate")
        return [f"{name}=" for name in names if getattr(self, name) is not None]

    @property
    def school_key(self) -> str | None:
        """The column of schools: `school=`, or the first of `groups=` with "school" in its name."""
        groups = (name for name in self.groups if name not in (self.section, self.district))
        return self.school or next((name for name in groups if "school" in name.casefold()), None)

    @property
    def names_weight(self) -> bool:
        return self.weight is not None

    @property
    def weight_column(self) -> str:
        """The column of shares. Without `weight=`, it is looked for only in the links."""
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
        """What is modelled beside the scores: "outcome", "attendance" or None."""
        if self.outcome is not None:
            return "outcome"
        return None if self.missing == ReadOptions.missing else "attendance"

    @property
    def event_keyword(self) -> str:
        return "missing=" if self.outcome is None else "outcome="

    def refuse_with_events(self, what: str) -> None:
        """Refuse the named function or option if the fit has an outcome or attendance."""
        if self.event is not None:
            raise DataError(
                f"{what} cannot go with {self.event_keyword}. Use a fit without it.",
                code="unsuitable-model",
            )

    def require_scores(self, what: str) -> None:
        """Refuse the named result if the fit is of an outcome alone."""
        if self.score is None:
            raise DataError(
                f"{what} is of scores, and this fit has score=None. See its outcome_effects.",
                code="not-in-fit",
            )

    def _check_events(self) -> None:
        """Check the outcome's options. Without scores, move `formula` to `outcome_formula`."""
        if self.outcome is None and (self.score is None or self.outcome_formula is not None):
            keyword = "score=None" if self.score is None else "outcome_formula="
            raise DataError(
                f"{keyword} needs an outcome. Name its column with outcome=.",
                code="bad-option",
            )
        if self.outcome is not None and self.missing != ReadOptions.missing:
            raise DataError(
                "outcome= cannot go with missing=: a fit has one kind of event. Fit each apart.",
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

    def _check_columns(self) -> None:
        """Refuse a column's name that is no text, and a column that is given two roles.

        The columns of `weight=` and `slopes=` may have a role too, as may each part of an ID that
        is made of several columns. The schools or the districts may stand in for the teachers.
        """
        roles: list[tuple[str, Any]] = [("student", self.student), ("teacher", self.teacher)]
        roles += [(role, name) for role in ONE_COLUMN if (name := getattr(self, role)) is not None]
        also_groups = (*self.places.values(), self.section)
        roles += [("groups", name) for name in self.groups if name not in also_groups]
        others = [("weight", self.weight_column), *(("slopes", name) for name in self.slopes)]
        for role, columns in [*roles, *others]:
            for name in id_parts(columns) if role in ("student", "teacher") else [columns]:
                if not _is_text(name):
                    raise bad_option(role, name, "the name of a column, as text")
        taken: dict[str, str] = {}
        for role, name in roles:
            stands_in = taken.get(name) == "teacher" and role in self.places
            if name in taken and (not stands_in or name in self.groups):
                raise DataError(
                    f"{taken[name]}= and {role}= both name the column {name!r}. "
                    "Give each a column of its own.",
                    code="bad-option",
                )
            taken[name] = role


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
