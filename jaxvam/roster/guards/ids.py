"""Guards against IDs that are not what they seem: placeholders, totals, lists and reuse."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxvam.errors import Message, Private
from jaxvam.options.overruling import is_mended
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import Cells
from jaxvam.roster.spellings import with_twins_merged
from jaxvam.tables.ids import Coded, id_columns, read_ids, restrict, texts
from jaxvam.tables.table import Table, count_of, fold, listing

PLACEHOLDERS = frozenset(
    ["na", "n/a", "nan", "null", "none", "None", "NONE", "<NA>", "#N/A", "#NULL!", r"\N"]
    + [".", "-", "--", "–", "—", "?", "unknown", "Unknown", "UNKNOWN", "n.a.", "N.A."]
)
VACANCY = re.compile(
    r"(?i)(t\.?b\.?[adc]\.?|staff)(,? (t\.?b\.?[adc]\.?|staff))?|unk|x{3,}|sub|"
    r"(tbd|to be (announced|assigned|determined)|vacan(t|cy)|unassigned|not assigned|no teacher|"
    r"unknown|(long.term )?substitute)(\W.*|\d+)?"
)
VACANCY_CODE = re.compile(r"(0+|-1|-9+|9{2,})(\.0)?")
WHOLE_NUMBER = re.compile(r"-?\d+(\.0)?", re.ASCII)
SUMMARIES = re.compile(r"\0((?:GRAND |SUB-?)?TOTALS?|SUM|MEAN|AVERAGE|AVG|MEDIAN):?(?=\0)")
LIST_MARK = re.compile(r"\s*(?:[;|\n&]|\band\b)\s*")  # no single teacher's ID has one
SEPARATOR = re.compile(r"\s*[,/+]\s*|(?<=\d)\s+")
LEAST_REUSED = 0.03  # of the schools' IDs, if each district numbers its own schools
LEAST_ROWS = 10  # of a school in a district and a year; fewer may be students who moved


def false_students(students: pd.Index) -> Iterator[Message]:
    """Tell if a row of totals or means passes for a student, or a placeholder does."""
    if students.dtype.kind != "O":
        return
    ids = texts(students)
    # A state has millions of IDs, so they are searched as one text.
    if summary := SUMMARIES.search("\0".join(["", *ids, ""]).upper()):
        yield Message(
            "summary-row",
            Private(f"The student {summary[1].capitalize()!r}", "A student’s ID"),
            " looks like a summary of other rows. If it is one, remove it from the data.",
        )
    if placeholders := PLACEHOLDERS.intersection(ids):
        yield Message(
            "placeholder-student",
            Private(f"The student {listing(sorted(placeholders))}", "A student’s ID"),
            " looks like a placeholder, which would join different students' scores. Fill in the "
            "IDs, or remove those rows.",
        )


def checked_members(
    table: Table, members: Coded, cells: Cells, column: str, is_rated: bool, options: ReadOptions
) -> Coded:
    """Return the IDs of a grouping, such as the teachers, with what is certainly wrong mended.

    Args:
        table: the data or the links, which gets a message for all that is found.
        members: each row's ID.
        cells: each row's student, year and subject.
        column: the name of the IDs' column, for messages.
        is_rated: whether these are the teachers, or the schools that stand in for them.
        options: how the table is read.
    """
    ids = texts(members.labels)
    if is_rated and len(id_columns(table, options.teacher)) > 1:
        ids = [re.split(r"(?<!\\)/", text)[-1].replace("\\/", "/") for text in ids]
    if is_rated and options.rated == "teacher":
        table.warnings += _lists_of_teachers(ids, column)
    if placeholders := PLACEHOLDERS.intersection(ids).union(_vacancies(ids) if is_rated else ()):
        shown = Private(listing(sorted(placeholders)), "an ID")
        finding = Message("placeholder-id", f"In column {column!r}, ", shown, " is a placeholder.")
        if is_mended(finding, "It is taken as unknown.", options.accept, table.warnings):
            members = restrict(members, ~pd.Index(ids).isin(placeholders))
    if column == options.section:  # a section is never followed from year to year
        return members
    members = with_twins_merged(table, members, cells.occasion(), column, options.accept)
    if column == options.school_key:
        return _within_districts(table, members, cells, column, options)
    return members


def _vacancies(ids: list[str]) -> Iterator[str]:
    """Yield the teachers' IDs that stand for no teacher, such as "TBD", or a lone 0 or 999."""
    are_initials = all(len(text) == 3 and text.isalpha() and text.isupper() for text in ids)
    if not are_initials:
        yield from filter(VACANCY.fullmatch, ids)
    for text in filter(VACANCY_CODE.fullmatch, set(ids)):
        code = float(text)
        numbers = np.array([float(number) for number in filter(WHOLE_NUMBER.fullmatch, ids)])
        others = numbers[numbers != code]
        if code < 0:
            are_near = others < 0
        elif code == 0:
            are_near = (others > 0) & (others < 100)
        else:
            are_near = others >= code - 1 if code > 999 else others > code / 1.5
        if len(set(ids)) > 1 and not are_near.any():
            yield text


def _lists_of_teachers(ids: list[str], column: str) -> Iterator[Message]:
    """Tell of cells that name several teachers, who have classes under their own IDs too."""
    known = set(ids)

    def is_list(text: str) -> bool:
        entries, parts = LIST_MARK.split(text), SEPARATOR.split(text)
        if len(entries) > 1 and not known.isdisjoint(entries):
            return True
        # "Lee, Kim" may be one person, unless both names stand alone too.
        n_known = sum(part in known for part in parts)
        are_numbers = all(map(str.isdigit, parts)) and len(set(map(len, parts))) == 1
        return len(parts) > 1 and n_known >= (1 if are_numbers else len(parts))

    if lists := sorted(filter(is_list, known)):
        yield Message(
            "several-teachers",
            f"Column {column!r} has cells that name several teachers",
            Private(f" ({listing(lists)})"),
            ", and each such cell would be rated as a teacher of its own. Give each teacher a row "
            "of their own, in the data or in a file of links.",
        )


def _within_districts(
    table: Table, schools: Coded, cells: Cells, column: str, options: ReadOptions
) -> Coded:
    """Name a school by its district too, as in "470/12", if several districts have its number."""
    name = options.district or "district"
    if not table.has(name) or fold(name) == fold(column):
        return schools
    districts = read_ids(table, table.column(name, ""))
    is_known = (schools.codes >= 0) & (districts.codes >= 0) & (cells.year.codes >= 0)
    shape = (len(schools.labels), len(cells.year.labels), len(districts.labels))
    if shape[2] < 2 or not is_known.any():
        return schools
    columns = (schools.codes[is_known], cells.year.codes[is_known], districts.codes[is_known])
    n_rows = pd.Series(np.ravel_multi_index(columns, shape)).value_counts()
    school_year = n_rows.index // shape[2]
    largest = n_rows.groupby(school_year).transform("max")
    school_year = school_year[(n_rows >= LEAST_ROWS) & (n_rows >= 0.05 * largest)]
    reused = np.unique(school_year[school_year.duplicated()] // shape[1])
    if not len(reused):
        return schools
    if len(reused) < LEAST_REUSED * len(schools.labels):
        text = (
            f"In column {column!r}, {listing(schools.labels[reused])} has students of several "
            "districts. As the other IDs are each of one, it is taken to be one school that serves "
            "them all. If it is several schools, give each an ID of its own."
        )
        table.notes.append(Message("reading", text))
        return schools
    finding = Message(
        "reused-schools",
        f"In column {column!r}, several districts have a school of the same ID, for "
        f"{count_of(len(reused), 'ID')} ({listing(schools.labels[reused])}).",
    )
    mend = "They are different schools, and each is named by its district too."
    told = table.warnings if finding.code in options.accept else table.notes
    if not is_mended(finding, mend, options.accept, told):
        return schools
    prefix = np.where(np.isin(schools.codes, reused), districts.codes + 1, 0)
    has_school = schools.codes >= 0
    pair, pairs = pd.factorize((prefix.astype(np.int64) * shape[0] + schools.codes)[has_school])
    prefixes = np.array(["", *(f"{text}/" for text in texts(districts.labels))], object)
    names = prefixes[pairs // shape[0]] + np.array(texts(schools.labels), object)[pairs % shape[0]]
    position, labels = pd.factorize(names, sort=True)
    codes = np.full(len(table), -1)
    codes[has_school] = position[pair]
    return Coded(codes, pd.Index(labels.tolist()))
