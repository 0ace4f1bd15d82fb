"""Reading the command line, with argparse. A flag that was not given has the value None."""

import argparse
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

from jaxvam._version import __version__
from jaxvam.cli import console, settings
from jaxvam.cli.flags import COMMANDS, REPEATED, RULES, Command, Flag, flag_of
from jaxvam.errors import DataError, no_effect
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.parsing import split_condition
from jaxvam.options.rating import RatingOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.options.request import Options, from_keywords, read_options

DEFAULTS = vars(ReadOptions()) | vars(ModelOptions()) | vars(RunOptions())
NUMBER_TYPES = {"N": int, "X": float}
NUMBER_LISTS = ("--cuts", "--missing-scores")
STATUSES = "exit status: 0 done, 2 bad input, 3 not converged (results written), 130 interrupted"


def parse(words: Sequence[str]) -> Namespace:
    """Return the arguments of a command line, completed by those of its `--settings` file."""
    parser = build_parser()
    args = parser.parse_args(_attach_values(words))
    command = COMMANDS[args.command]
    if args.settings is not None:
        file_words, operands = settings.read(args.settings, args.command)
        _complete(args, vars(parser.parse_args([args.command, *file_words])) | operands)
    for keyword in (*command.operands, *command.required):
        has_stand_in = keyword == "teacher" and args.school is not None
        if getattr(args, keyword) is None and not has_stand_in:
            name = keyword.upper() if keyword in command.operands else flag_of(keyword)
            raise DataError(
                f"{name} is required. See jaxvam {args.command} --help.", code="bad-option"
            )
    return args


def given(args: Namespace, *keywords: str) -> dict[str, Any]:
    """Return the values of those `keywords` whose flags were given."""
    return {name: value for name in keywords if (value := getattr(args, name, None)) is not None}


def options_from(args: Namespace) -> Options:
    """Return the options that the flags of a fit ask for, and refuse those that are not valid."""
    values = given(args, *vars(args))
    if args.command == "compare":
        values.pop("persistence", None)  # a list of models, which `compare` takes in turn
    if values.get("no_score"):
        if "score" in values:
            raise DataError("--no-score cannot go with --score. Give one.", code="bad-option")
        values["score"] = None
    parts = [text.rpartition(":") for text in values.get("groups", [])]
    values["groups"] = {column: model for column, _, model in parts if column}
    if len(values["groups"]) < len(parts):
        raise DataError(
            "Give each --group a column and a model, as in school:ZP, and name no column twice.",
            code="bad-option",
        )
    options = read_options(values)
    from_keywords(RatingOptions, values)  # so that a fault in them does not wait for the fit
    for flag in RULES:
        if flag.keyword in values:
            options.reading.require_scores(flag.name)
    return options


def explain_keywords(message: str) -> str:
    """Add to one of the library's messages which flags stand for the keywords that it names."""
    flags = {flag.keyword: flag.name for command in COMMANDS.values() for flag in command.flags}
    named = dict.fromkeys(re.findall(r"\b(?!score=None)(\w+)=", message))
    unexplained = flags.keys() - {word for word in flags if re.search(rf"{flags[word]}\b", message)}
    pairs = [f"{word}= is {flags[word]}" for word in named if word in unexplained]
    if "score=None" in message:
        pairs.append("score=None is --no-score")
    return f"{message}\n(In the command, {', '.join(pairs)}.)" if pairs else message


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="jaxvam",
        description="Fit teacher value-added models by maximum likelihood. Try: jaxvam demo",
        epilog=STATUSES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxvam {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.purpose,
            description=command.purpose,
            usage=" ".join(["%(prog)s", *map(str.upper, command.operands), "[options]"]),
            epilog=STATUSES,
            allow_abbrev=False,
        )
        _add_arguments(subparser, command)
    return parser


def _add_arguments(parser: ArgumentParser, command: Command) -> None:
    for keyword, purpose in command.operands.items():
        operand = parser.add_argument(keyword, metavar=keyword.upper(), help=purpose)
        operand.required = False  # a settings file may give it
    parser.add_argument(
        "--settings", metavar="FILE", action=_StoreLast, help="read flags from a TOML file"
    )
    for heading, flags in command.sections.items():
        section = parser.add_argument_group(heading)
        for flag in flags:
            purpose = _help(flag, command)
            section.add_argument(flag.name, dest=flag.keyword, help=purpose, **_parsing(flag))


def _help(flag: Flag, command: Command) -> str:
    default = DEFAULTS.get(flag.keyword)
    if flag.keyword in command.required:
        return f"{flag.purpose} (required)"
    if flag.parsing == REPEATED:
        return f"{flag.purpose}; repeatable"
    # A saved fit's --teacher is an ID, to which the default name of a column does not apply.
    if flag.value in (None, "ID") or default is None:
        return flag.purpose
    return f"{flag.purpose} (default: {default})"


def _parsing(flag: Flag) -> dict[str, Any]:
    """Return the arguments of `add_argument` that say how a flag's value is read."""
    if flag.value is None:
        return {"action": "store_true", "default": None, **flag.parsing}
    if isinstance(flag.value, tuple):
        return {"action": _StoreLast, "choices": flag.value, **flag.parsing}
    convert = NUMBER_TYPES.get(flag.value, str)
    return {"action": _StoreLast, "metavar": flag.value, "type": convert, **flag.parsing}


class _StoreLast(argparse.Action):
    """Stores a value, and warns if that undoes an earlier one, which argparse drops in silence."""

    def __call__(self, parser: Any, args: Namespace, value: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest)
        if earlier not in (None, value):
            console.warn(no_effect(f"{flag} {earlier}", f"{flag} {value} follows it"))
        setattr(args, self.dest, value)


def _attach_values(words: Sequence[str]) -> list[str]:
    """Rewrite as `--flag=value` the two forms that argparse would misread.

    It would take -2,2 in `--cuts -2,2` for a flag, and the file in `--lasting FILE` for a value.
    """
    attached: list[str] = []
    for word in words:
        previous = attached[-1] if attached else ""
        flag, has_value, _ = previous.partition("=")
        if flag in NUMBER_LISTS and re.fullmatch(r"[-+.,\d]*\d,?", word):
            attached[-1] = previous.rstrip(",") + ("," if has_value else "=") + word
        elif previous == "--lasting" and word not in ("drift", "no"):
            attached[-1:] = ["--lasting=yes", word]
        else:
            attached.append(word)
    return attached


def _complete(args: Namespace, from_file: dict[str, Any]) -> None:
    """Give `args` the file's values that the command line does not overrule."""
    for keyword, value in from_file.items():
        if getattr(args, keyword) is None:
            setattr(args, keyword, value)
        elif keyword == "where" and value is not None:
            overruled = set(map(_column_of, args.where))
            args.where = [text for text in value if _column_of(text) not in overruled] + args.where


def _column_of(condition: str) -> str:
    """Return the column of a `--where`, spelt as loosely as a table's headers are matched."""
    column, _ = split_condition(condition)
    return " ".join(column.replace("_", " ").split()).casefold()
