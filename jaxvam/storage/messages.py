"""Messages as JSON."""

from collections.abc import Iterable

from jaxvam.annotations import Json
from jaxvam.errors import Message, Private

WITHHELD = (
    "A message about the input is left out here, since it may quote a student’s data. "
    "The fit’s summary has it."
)


def messages_to_json(messages: Iterable[Message]) -> list[Json]:
    return [{"code": message.code, "parts": message.parts} for message in messages]


def message_from_json(stored: Json | str, is_about_input: bool) -> Message:
    """Before version 5 a message was plain text, so one about the input is private as a whole."""
    if isinstance(stored, str):
        return Message("", Private(stored, WITHHELD) if is_about_input else stored)
    parts = (part if isinstance(part, str) else Private(*part) for part in stored["parts"])
    return Message(stored["code"], *parts)
