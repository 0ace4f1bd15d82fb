"""From the flags of a command that fits to the library's options. This loads no pandas."""

from argparse import Namespace
from typing import Any

from jaxvam.cli import console
from jaxvam.cli.flags import flag_of
from jaxvam.errors import DataError, no_effect
from jaxvam.options.fitting import PERSISTENCES, RunOptions
from jaxvam.options.rating import RatingOptions
from jaxvam.options.request import Options, from_keywords, read_options


def options_from(args: Namespace) -> Options:
    """Return the options that the flags ask for, and refuse those that are not valid."""
    values = given(args, *vars(args))
    if args.command == "compare":
        values.pop("persistence", None)  # a list of models, which `compare` takes in turn
    if values.get("no_score"):
        if "score" in values:
            raise DataError("--no-score cannot go with --score. Give one.", code="bad-option")
        values["score"] = None
    options = read_options(values | {"groups": _groups(values.get("groups", []))})
    from_keywords(RatingOptions, values)  # so that a fault in them does not wait for the fit
    if "cuts" in values:
        options.reading.require_scores("--cuts")
    return options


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
