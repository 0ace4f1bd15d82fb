"""From the flags of a command that fits to the library's options. This loads no pandas."""

import dataclasses
from argparse import Namespace
from typing import Any, NamedTuple

from jaxvam.cli import console
from jaxvam.cli.flags import flag_of
from jaxvam.errors import DataError, no_effect
from jaxvam.options.fitting import PERSISTENCES, ModelOptions, RunOptions
from jaxvam.options.rating import RatingOptions
from jaxvam.options.reading import ReadOptions


class Options(NamedTuple):
    """How to read the data, which model to fit, and how to find its maximum."""

    reading: ReadOptions
    model: ModelOptions
    run: RunOptions


def options_from(args: Namespace) -> Options:
    """Return the options that the flags ask for, and refuse those that are not valid."""
    values = given(args, *vars(args))
    if args.command == "compare":
        values.pop("persistence", None)  # a list of models, which `compare` takes in turn
    if values.get("no_score"):
        if "score" in values:
            raise DataError("--no-score cannot go with --score. Give one.", code="bad-option")
        values["score"] = None
    groups = _groups(values.get("groups", []))
    reading = _build(ReadOptions, values | {"groups": tuple(groups)})
    _build(RatingOptions, values)  # so that a fault in them does not wait for the fit
    if "cuts" in values:
        reading.require_scores("--cuts")
    model = _build(ModelOptions, values | {"groups": groups})
    return Options(reading, model, _build(RunOptions, values))


def given(args: Namespace, *keywords: str) -> dict[str, Any]:
    """Return the values of those `keywords` whose flags were given."""
    return {name: value for name in keywords if (value := getattr(args, name, None)) is not None}


def warn_of_idle_flags(args: Namespace) -> None:
    """Warn of each flag that was given and cannot apply."""
    causes = {}
    if args.command == "check":
        for keyword in ("method", "tol", "max_iter", "n_starts", "seed"):
            if getattr(args, keyword) != getattr(RunOptions(), keyword):
                causes[keyword] = "check fits nothing"
    elif args.command in ("fit", "demo"):
        if args.out is None:
            causes["no_report"] = "only --out writes a report"
            causes["cuts"] = "only --out writes the ratings"
        if args.out is None or args.no_report:
            for keyword in ("min_students", "title", "names"):
                causes[keyword] = "it is for the report, and none is written"
    for keyword in given(args, *causes):
        console.warn(no_effect(flag_of(keyword), causes[keyword]))


def _build(record: Any, values: dict[str, Any]) -> Any:
    """Make the dataclass `record` from those of `values` that are its fields."""
    fields = {field.name for field in dataclasses.fields(record)}
    return record(**{name: value for name, value in values.items() if name in fields})


def _groups(texts: list[str]) -> dict[str, str]:
    """Turn ["school:ZP"] into {"school": "ZP"}."""
    groups = {}
    for text in texts:
        column, _, persistence = text.rpartition(":")
        if not column or persistence not in PERSISTENCES:
            raise DataError(
                f"--group {text} is not valid. Give a column and one of "
                f"{', '.join(PERSISTENCES)}, as in --group school:ZP.",
                code="bad-option",
            )
        if column in groups:
            raise DataError(
                f"--group names the column {column!r} twice. Name it once.", code="bad-option"
            )
        groups[column] = persistence
    return groups
