"""What users call those who are rated: teachers or, in data without teachers, schools or districts.

Inside the package they are always "teacher". A text or a table is reworded here, on its way out.
"""

import re

import pandas as pd

from jaxvam.errors import Message, Private
from jaxvam.roster.roster import TEACHER, Roster

# A quoted label; or the word in prose, and not as part of a flag, a file's name or a longer name.
LABEL_OR_WORD = re.compile(r"(?<!\w)'[^']*'|(?<![\w-])([Tt]eacher)(?=s?\b(?![-.]\w))")


def reworded(roster: Roster, text: str) -> str:
    """Return one of the package's texts with the right word for "teacher".

    A text that names the keyword `teacher=` speaks of real teachers, and stays as it is.
    """
    return in_words_of(roster.options.rated, text)


def in_words_of(rated: str, text: str) -> str:
    """Do what `reworded` does, given the word for those who are rated."""
    if rated == TEACHER or "teacher=" in text:
        return text
    words = {TEACHER: rated, TEACHER.title(): rated.title()}
    return LABEL_OR_WORD.sub(lambda found: words.get(found[1], found[0]), text)


def reworded_message(roster: Roster, message: Message) -> Message:
    """Return a warning or a note, `reworded` except where it quotes the input."""
    if "teacher=" in message:
        return message
    parts = (
        part if isinstance(part, Private) else reworded(roster, part) for part in message.parts
    )
    return Message(message.code, *parts)


def as_shown(roster: Roster, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose column "teacher" has the right name."""
    rated = roster.options.rated
    return table if rated == TEACHER else table.rename(columns={TEACHER: rated})
