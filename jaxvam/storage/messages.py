"""Messages as JSON."""

from collections.abc import Iterable

from jaxvam.annotations import Json
from jaxvam.errors import Message, Private


def messages_to_json(messages: Iterable[Message]) -> list[Json]:
    return [{"code": message.code, "parts": message.parts} for message in messages]


def messages_from_json(stored: Iterable[Json]) -> list[Message]:
    return [Message(message["code"], *map(_part, message["parts"])) for message in stored]


def _part(stored: str | list[str]) -> str | Private:
    return stored if isinstance(stored, str) else Private(*stored)
