"""Keeping single students out of the report.

Messages about the input point at examples: a student's ID, a score, a line of the file, or a row
label, which is often an ID too. Only wordings listed here reach the report, without those parts,
so that a new message is withheld until it is listed.
"""

import re

import numpy as np
from jaxtyping import Bool

from jaxvam.annotations import Json
from jaxvam.model.records import distinct
from jaxvam.options.reading import id_parts
from jaxvam.results.record import Record
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import fold

WITHHELD = (
    "A message about the input is left out here, since it may quote a student’s data. "
    "The fit’s summary has it."
)
ABOUT_THE_INPUT = "There are warnings about the input. The district’s report has them."
NAME = r"""(?:'[^']*'|"[^"]*")"""
COUNT = r"[\d,]+ [a-z-]+"
ABRIDGED = {
    r"(.+? is not UTF-8 and was read as \S+), so that .*": (
        r"\1. If names are misspelt, give encoding= (--encoding)."
    ),
    rf"(In column {NAME}), .* (is taken as a real ID\. If it means unknown, [^.]*\.)": (
        r"\1, what looks like a placeholder \2"
    ),
    rf"(Column {NAME} has IDs that differ only in [^:]*): .*(\. They are kept apart; [^.]*\.)": (
        r"\1\2"
    ),
    rf"(Left out {COUNT} to {COUNT} unknown to the data) .*": r"\1.",
    rf"(Shares add up to more than 1 in {COUNT}), such as .*\)(\. They (?:are|were) .*)": r"\1\2",
    rf"(Column {NAME} has several IDs for {COUNT}), such as .*\)(\. They share .*)": r"\1\2",
    r"((?:Year|Grade) .+? has a single score) \(.*\)(, which cannot give its variance\.).*": (
        r"\1\2"
    ),
    r"The score \S+ on .* (is far from all others, and is used as a real score\. .*)": (
        r"A score that looks like a code \1"
    ),
    rf"(The covariate {NAME} is missing on {COUNT}) \(.*\)(: [^()]*links are kept\.)": r"\1\2",
    rf"(The slope column {NAME} has no value for {COUNT}), such as .*": (
        r"\1. Its mean stands in."
    ),
    rf"(Part of the ID {NAME} is blank on {COUNT}) \(.*\)(, so the whole ID .*)": r"\1\2",
    rf"(where= leaves out {COUNT} of .* for column {NAME}), which has .*": r"\1.",
    rf"(where= leaves out the rows whose {NAME} differs only in case): .*": r"\1.",
    r"The student .* (looks like a summary of other rows, .*)": r"A student’s ID \1",
    r"(duplicates= made one score of several for many students): .*": r"\1.",
    rf"(Dropped {COUNT} columns?, since [a-z ]+): .*": r"\1.",
    r".* are percentages, and were divided by 100\.": (
        "The links’ shares are percentages, and were divided by 100."
    ),
}
HARMLESS = [
    r"There is no column 'weight' in .*",
    rf"Of {COUNT} of links: .*",
    r"Added up the shares of [\d,]+ repeated links?\.",
    r"Teachers come from the links; .*",
    r"Year .* has no usable score or link, and is left out\.",
    r"(?:Years|Grades), in order: .*",
    r"Subjects: .*",
    r"Subject .* has no scores, and is left out\.",
    r"No teacher is linked to the subject .*",
    rf"Left out {COUNT} (?:in the subject .*|to students who have no score and no grade\.)",
    r"There is no column of years, .*",
    rf"The links have no column {NAME}: [\w ]+\.",
    rf"Column {NAME} is taken from the links\.",
    rf"The links give {NAME} several values for {COUNT}\. .*",
    rf"For {COUNT}, a repeated or skipped grade starts a new record, .*",
    r"For most students the grade does not rise .*",
    r"Scores are [\w -]+, within each subject, grade and year\.",
    rf"standardize= puts {COUNT} at the mean, .*",
    rf"Column {NAME} looks like grades .*",
    r"Most teacher IDs stand under several values of .*",
    rf"For {COUNT}, that year's {NAME} is unknown and is taken to be an average one\.",
    rf"Column {NAME} of .* (?:has decimal commas|is used for {NAME})\.",
    r"Columns of .* that are not used: .*",
    r".*: the header is \w+ \d+; what is above is unused\.",
    r".*: [\d,]+ (?:empty row|repeated header)s? skipped\.",
    r".*: (?:[\w .]+ file|\S+ text, separated by [\w ]+|sheet .* of a workbook)\.",
    r".*: frame .* of an R file\.",
    rf".*: (?:#N/A or #NULL! is a blank, in|merged cells give the value of) {COUNT}\.",
    rf"Column {NAME} of .* holds dates as numbers: .*",
    rf"The spacing of the dates in column {NAME}, though not their order, .*",
    r"(?:encoding|decimal|sheet)=.* has no effect: .*",
    r"\w+= has no effect, since [\w =]+\.",
    rf"Teachers' shares are in column {NAME}\.",
    r"The formula's .* (?:depends on other rows\.|has no effect, since) .*",
]


def _public(message: str) -> str:
    for pattern, abridged in ABRIDGED.items():
        if match := re.fullmatch(pattern, message, re.DOTALL):
            return match.expand(abridged)
    return message if re.fullmatch("|".join(HARMLESS), message) else WITHHELD


def public_warnings(record: Record) -> list[str]:
    """Those of the fit itself name only years and parameters, and stand as they are."""
    return [_public(text) if text in record.roster.warnings else text for text in record.warnings]


def impersonal_warnings(record: Record) -> list[str]:
    """For one school's or teacher's page. A message about the input may name another."""
    shown = (
        ABOUT_THE_INPUT if text in record.roster.warnings else text for text in record.warnings
    )
    return list(dict.fromkeys(shown))


def public_options(options: Json) -> Json:
    """`where=` may list students."""
    private = {
        fold(part) for name in id_parts(options["student"]) for part in [name, *name.split(",")]
    }
    where = options["where"] and {
        name: "withheld" if fold(name) in private else values
        for name, values in options["where"].items()
    }
    return options | {"where": where}


def public_notes(roster: Roster) -> list[str]:
    fates = "; ".join(f"{count:,} {phrase}" for phrase, count in roster.accounting.items())
    return [f"Input rows: {fates}.", *dict.fromkeys(map(_public, roster.notes))]


def shared_widely(roster: Roster, min_students: int) -> Bool[np.ndarray, " fixed"]:
    """Which fixed effects rest on enough students. That of a rare category tells their scores."""
    x, students = roster.x, np.empty(roster.x.shape[1], int)
    pairs = distinct(roster.student * (x.n_cells + 1) + x.cell + 1)
    in_cells = np.bincount(pairs % (x.n_cells + 1), minlength=x.n_cells + 1)[1:]
    first_scores = np.flatnonzero(np.diff(roster.student, prepend=-1))
    students[x.places] = np.append(
        in_cells, np.logical_or.reduceat(x.rest != 0, first_scores).sum(0)
    )
    return students >= max(min_students, 2)
