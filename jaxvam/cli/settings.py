"""Settings files, in TOML. Each key is a flag, so a file is read by turning it into flags."""

import difflib
import os
import re
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import tomli_w

from jaxvam.annotations import PathLike
from jaxvam.cli import console
from jaxvam.cli.flags import COMMANDS, MACHINES, OUT_FOLDER, RESUMING, RUNNING, Flag, flag_of
from jaxvam.errors import DataError, no_effect

HEADER = "# Written by jaxvam. Give this file as --settings, with a new --out.\n"
# These concern one run and its machine. With `out`, next year's run would replace this year's.
NOT_WRITTEN = {flag.keyword for flag in (OUT_FOLDER, *RESUMING, *RUNNING, *MACHINES)}
PATH_KEYS = ("file", "links", "names", "out", "start", "checkpoint", "saved", "old", "new")
BACKSLASHES = (
    "Within double quotes a backslash starts an escape, so put a Windows path in single quotes, "
    r"as in file = 'C:\data\scores.csv'."
)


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


def write(args: Namespace, path: Path) -> None:
    """Write the settings file that repeats this run."""
    values = {
        _key(keyword): value
        for keyword, value in vars(args).items()
        if value is not None and keyword not in {"command", "settings", *NOT_WRITTEN}
    }
    path.write_text(HEADER + tomli_w.dumps({args.command: values}), "utf-8", errors="replace")


def free_name(folder: PathLike, stem: str) -> str:
    """Return a name for a run's settings that replaces no file that a person wrote or edited."""
    path = Path(folder, f"{stem}.toml").expanduser()
    copies = 1
    while os.path.lexists(path) and not _is_unedited(path):
        copies += 1
        path = path.with_name(f"{stem}-{copies}.toml")
    return path.name


def _is_unedited(path: Path) -> bool:
    try:
        text = path.read_text("utf-8")
        tables = tomllib.loads(text)
    except (OSError, ValueError):
        return False
    return len(tables) == 1 and text == HEADER + tomli_w.dumps(tables)


def _key(keyword: str) -> str:
    return flag_of(keyword).removeprefix("--")


def _load(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except OSError as error:
        cause = f"{error.strerror}. Check the path."
    except UnicodeError:
        cause = "it is not UTF-8 text. Save it as UTF-8."
    except ValueError as error:
        cause = f"it is not TOML: {error}. Write lines such as year = 'YEAR'. {BACKSLASHES}"
    raise DataError(f"Cannot read the settings in {path}: {cause}", code="unreadable-file")


def _checked(table: dict[str, Any], name: str, path: str) -> dict[str, Any]:
    """Return `table` with its keys spelt as flags, and refuse any that the command `name` lacks."""
    known = [*COMMANDS[name].operands, *(_key(flag.keyword) for flag in COMMANDS[name].flags)]
    values = {}
    for spelling, value in table.items():
        key = _key(spelling)
        if key not in known:
            nearest = difflib.get_close_matches(key, [*known, *COMMANDS], 1)
            remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"See jaxvam {name} --help."
            raise DataError(
                f"{path} has the key {spelling!r}, which is no flag of {name}. {remedy}",
                code="bad-option",
            )
        if key in values:
            raise DataError(f"{path} gives {key!r} twice. Keep one.", code="bad-option")
        # "C:\temp\new.csv" is valid TOML, for a name with a tab and a line break in it.
        if key in PATH_KEYS and re.search(r"[\x00-\x1f]", "".join(_as_texts(key, value))):
            raise DataError(
                f"In {path}, {key} holds a control character, such as a tab. {BACKSLASHES}",
                code="bad-option",
            )
        values[key] = value
    return values


def _as_words(flag: Flag, value: Any) -> list[str]:
    """Return the words of a command line that give `flag` this value."""
    key = _key(flag.keyword)
    if flag.value is None:
        if not isinstance(value, bool):
            raise DataError(f"In the settings, {key} must be true or false.", code="bad-option")
        if value:
            return [flag.name]
        return [f"--no-{key}"] if flag.parsing else []
    if key == "lasting" and isinstance(value, bool):
        value = "yes" if value else "no"
    texts = _as_texts(key, value)
    if flag.parsing.get("action") in ("append", "extend"):
        return [f"{flag.name}={text}" for text in texts]
    return [f"{flag.name}={','.join(texts)}"]


def _as_texts(key: str, value: Any) -> list[str]:
    """Return a value as a list of texts. A table such as {math = 0.9} gives ["math=0.9"]."""
    if isinstance(value, dict):
        sign = ":" if key == "group" else "="
        return [
            f"{name}{sign}{entry}"
            for name, entries in value.items()
            for entry in (entries if isinstance(entries, list) else [entries])
        ]
    entries = value if isinstance(value, list) else [value]
    if any(isinstance(entry, bool | dict | list) for entry in entries):
        raise DataError(
            f"In the settings, {key} must be text, a number or a list of those.", code="bad-option"
        )
    return list(map(str, entries))
