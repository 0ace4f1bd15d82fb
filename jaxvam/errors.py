"""What jaxvam raises, warns with and notes. docs/messages.md lists the codes."""

import inspect
import warnings
from collections.abc import Collection
from typing import NamedTuple, Self

OWN_FRAMES = ("jaxvam", "contextlib", "functools")


class DataError(ValueError):
    """Input that jaxvam refuses. The text names the cause and the remedy, and `code` the kind."""

    survey = ""  # where a guard refuses the data, the tables that `jaxvam check` would have shown

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code


class FitWarning(UserWarning):
    """A problem that leaves a usable fit, of the kind `code`. It also stands in the summary."""

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code


class Private(NamedTuple):
    """A part of a message that quotes the input: an ID, a score, a line or a row's label."""

    example: str
    stand_in: str = ""  # what a reader who may not see it gets


class Message(str):
    """A warning or a note. As a string it is whole, for the analyst; `text` is for anyone."""

    code: str
    parts: tuple[str | Private, ...]

    def __new__(cls, code: str, *parts: str | Private) -> Self:
        whole = "".join(part.example if isinstance(part, Private) else part for part in parts)
        message = super().__new__(cls, whole)
        message.code = code
        message.parts = parts
        return message

    def __getnewargs__(self) -> tuple:
        return self.code, *self.parts

    @property
    def text(self) -> str:
        """The message without its private parts."""
        return "".join(part.stand_in if isinstance(part, Private) else part for part in self.parts)


def warn(message: Message) -> None:
    """Give the message as a `FitWarning`, at the line that called jaxvam."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in OWN_FRAMES:
        frame = frame.f_back
        level += 1
    warnings.warn(FitWarning(str(message), code=message.code), stacklevel=level)


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise DataError(
            f"{argument}={value!r} is not an option. Use one of {listed}.", code="bad-option"
        )


def no_effect(argument: str, cause: str) -> Message:
    return Message("no-effect", f"{argument} has no effect, since {cause}.")


def missing_extra(purpose: str, extra: str) -> str:
    return f'{purpose} needs the "{extra}" extra. In a clone of jaxvam: pip install ".[{extra}]"'
