"""Sorts the many keywords of a call into three small records, which check them."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from jaxvam.errors import DataError
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Checked = TypeVar("Checked", bound="DataclassInstance")


class Options(NamedTuple):
    """What a call asks for: how to read the data, which model to fit, and how to fit it."""

    reading: ReadOptions
    model: ModelOptions
    run: RunOptions


def read_options(keywords: Mapping[str, Any]) -> Options:
    """Return the records of those keywords that are options. Any others are passed over."""
    keywords = dict(keywords)
    for name in ("groups", "slopes", "compare_by", "accept"):
        if keywords.get(name) is None:
            keywords.pop(name, None)
    model = from_keywords(ModelOptions, keywords)
    run = from_keywords(RunOptions, keywords)
    reading = from_keywords(ReadOptions, keywords | {"groups": tuple(model.groups)})
    return Options(reading, model, run)


def from_keywords(kind: type[Checked], keywords: Mapping[str, Any]) -> Checked:
    """Return a dataclass of those keywords that are among its fields."""
    names = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in keywords.items() if name in names})


def refuse_beside_events(
    model: ModelOptions, reading: ReadOptions, run: RunOptions, checkpoint: object = None
) -> None:
    """Refuse the options that cannot go with an outcome or with attendance."""
    is_asked = {
        "prior=": reading.prior is not None,
        "error=": reading.error is not None,
        "reliability=": reading.reliability is not None,
        "precision=": reading.precision is not None,
        "lasting=": model.lasting,
        "across_subjects='independent'": model.across_subjects == "independent",
        "within_teachers=True": model.within_teachers,
        "reml=True": model.reml,
        "method='em'": run.method == "em",
        "intervals='integrated'": run.intervals == "integrated",
        "checkpoint=": checkpoint is not None,
    }
    if reading.event and (unsuited := [option for option in is_asked if is_asked[option]]):
        raise DataError(
            f"{reading.event_keyword} cannot go with {' or '.join(unsuited)}. Leave out the one or "
            "the other; docs/events.md lists what it takes.",
            code="unsuitable-model",
        )
    if reading.score is None and reading.slopes:
        raise DataError(
            "slopes= are of a teacher's effect on scores, and cannot go with score=None. Leave out "
            "the one or the other.",
            code="unsuitable-model",
        )
