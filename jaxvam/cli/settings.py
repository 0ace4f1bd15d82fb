"""Settings files, in TOML. Each key is a flag, so a file is read by turning it into flags."""

import glob
import hashlib
import os
import re
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from jaxvam.annotations import PathLike
from jaxvam.cli import console
from jaxvam.cli.flags import COMMANDS, MACHINES, OUT_FOLDER, RESUMING, RUNNING, Flag, flag_of
from jaxvam.errors import DataError, no_effect

HEADER = "# Written by jaxvam. Give this file as --settings, with a new --out.\n"
# A last line of this form names the table that was written with the settings, and its SHA-256.
RECEIPT = re.compile(r"^# Wrote (.*) with the checksum [0-9a-f]{64}\n", re.MULTILINE)
# These concern one run and its machine. With `out`, next year's run would replace this year's.
NOT_WRITTEN = {flag.keyword for flag in (OUT_FOLDER, *RESUMING, *RUNNING, *MACHINES)}


def read(path: str, name: str) -> tuple[list[str], dict[str, str]]:
    """Return the flags, as words, and the operands that a settings file gives the command `name`.

    The command's own table overrules the keys above all tables. `check` reads `[fit]` as well,
    since it shows what `fit` would do.
    """
    document = _load(path)
    tables = {
        table: _checked(document.pop(table), table, path)
        for table in COMMANDS
        if isinstance(document.get(table), dict)
    }
    main_table = "fit" if name == "check" else name
    values = _checked(document, main_table, path) | tables.get(main_table, {})
    values |= tables.get(name, {})
    if not values:
        console.warn(no_effect(f"--settings {path}", f"it has none for {name}"))
    words = []
    for flag in COMMANDS[name].flags:
        if _key(flag.keyword) in values:
            words += _as_words(flag, values[_key(flag.keyword)])
    return words, {key: str(values[key]) for key in COMMANDS[name].operands if key in values}


def as_text(args: Namespace, result: Path | None = None) -> str:
    """Return the text of the settings file that repeats this run, with a receipt for `result`."""
    values = {
        _key(keyword): value
        for keyword, value in vars(args).items()
        if value is not None and keyword not in {"command", "settings", *NOT_WRITTEN}
    }
    return HEADER + tomli_w.dumps({args.command: values}) + (_receipt(result) if result else "")


def _receipt(result: Path) -> str:
    with result.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    return f"# Wrote {result.name!a} with the checksum {checksum}\n"


def vouch_for(result: Path) -> bool:
    """Tell whether settings beside this file show that jaxvam wrote it, just as it now is."""
    try:
        receipt = _receipt(result)
        beside = result.parent.glob(f"{glob.escape(result.stem)}.settings*.toml")
        return any(receipt in path.read_text("utf-8", errors="replace") for path in beside)
    except OSError:
        return False


def free_name(folder: PathLike, stem: str, result: Path | None = None) -> str:
    """Return a name for a run's settings that replaces no file that a person wrote or edited.

    Nor does it replace the receipt for any table but `result`.
    """
    path = Path(folder, f"{stem}.toml").expanduser()
    copies = 1
    while os.path.lexists(path) and not _is_replaceable(path, result):
        copies += 1
        path = path.with_name(f"{stem}-{copies}.toml")
    return path.name


def _is_replaceable(path: Path, result: Path | None) -> bool:
    try:
        text = path.read_text("utf-8")
        tables = tomllib.loads(text)
    except (OSError, ValueError):
        return False
    if (receipt := RECEIPT.search(text)) and receipt[1] != ascii(result and result.name):
        return False
    return len(tables) == 1 and RECEIPT.sub("", text) == HEADER + tomli_w.dumps(tables)


def _key(keyword: str) -> str:
    return flag_of(keyword).removeprefix("--")


def _load(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot read the settings in {path} ({error}). Name a TOML file in UTF-8, with lines "
            "such as year = 'YEAR'. A path with a backslash needs those single quotes.",
            code="unreadable-file",
        ) from error


def _checked(table: dict[str, Any], name: str, path: str) -> dict[str, Any]:
    """Return `table` with its keys spelt as flags, and refuse any that the command `name` lacks."""
    unused = {*COMMANDS[name].operands, *(_key(flag.keyword) for flag in COMMANDS[name].flags)}
    for spelling in table:
        if _key(spelling) not in unused:
            raise DataError(
                f"{path} has the key {spelling!r}, which is no flag of {name}, or is one that it "
                f"gives twice. See jaxvam {name} --help.",
                code="bad-option",
            )
        unused.remove(_key(spelling))
    return {_key(spelling): value for spelling, value in table.items()}


def _as_words(flag: Flag, value: Any) -> list[str]:
    """Return the words that give `flag` this value. argparse refuses a value of the wrong kind."""
    if value is True:
        return [flag.name]
    if value is False and flag.value is None:
        return [f"--no-{_key(flag.keyword)}"] if flag.parsing else []
    if isinstance(value, dict):  # a table such as {math = 0.9} stands for ["math=0.9"]
        sign = ":" if flag.keyword == "groups" else "="
        value = [f"{name}{sign}{text}" for name, entry in _flat(value) for text in _texts(entry)]
    if flag.parsing.get("action") in ("append", "extend"):
        return [f"{flag.name}={text}" for text in _texts(value)]
    return [f"{flag.name}={','.join(_texts(value))}"]


def _flat(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield a table's entries. One of an inner table, such as year.last, is named "year:last"."""
    for name, entry in table.items():
        if isinstance(entry, dict):
            yield from ((f"{name}:{inner}", value) for inner, value in entry.items())
        else:
            yield name, entry


def _texts(value: Any) -> list[str]:
    return list(map(str, value if isinstance(value, list) else [value]))
