"""The input's rows that gave no score or link, kept so that each student can be accounted for.

They may be left out because they are faulty, so nothing in them is refused: labels stay text.
"""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.errors import DataError
from jaxvam.options.parsing import Columns
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import RowMask
from jaxvam.roster.link_table import LinkTable
from jaxvam.tables.ids import UNKNOWN, Coded, distinct, id_columns, join_ids, recode, texts
from jaxvam.tables.numeric import read_any_numbers
from jaxvam.tables.table import Table
from jaxvam.tables.years import year_key

LABELS = ("student", "year", "grade", "subject", "teacher")
NO_SCORE = "had no score"
NO_COVARIATE = "lacked a covariate"


def unused_rows(
    table: Table,
    links: LinkTable | None,
    options: ReadOptions,
    score: str | None,
    with_links: dict[str, RowMask],
    without_links: dict[str, RowMask],
) -> pd.DataFrame:
    """Return the unused rows of the data and the links, and those that `where=` left out.

    Args:
        table: the data.
        links: the links file, if there is one.
        options: how both were read.
        score: the column of scores, or None if that is not on the model's scale.
        with_links: by their reason, the data's unused rows whose teachers the roster has kept.
        without_links: by their reason, its other unused rows.

    Returns:
        The `LABELS` and the `reason` as categories, and then `share`, `score` and `is_link`.
    """
    labels = {role: getattr(options, role) for role in LABELS}
    of_links = labels | {"share": options.weight_column}
    with_teacher = labels | {"share": options.weight, "score": score}
    no_teacher = labels | {"teacher": None, "score": score}
    parts = [_read_rows(table.aside(rows), why, no_teacher) for why, rows in with_links.items()]
    for why, rows in _by_reason(table, without_links).items():
        parts.append(_read_rows(rows, why, with_teacher if links is None else no_teacher))
    if links is not None:
        is_lost = (links.teacher.codes >= 0) & ~links.kept
        lost = {"had a share of 0": is_lost & (links.share == 0), "": is_lost & (links.share != 0)}
        for why, rows in _by_reason(links.table, lost).items():
            rows = _with_id_parts(rows, table, options)
            parts.append(_read_rows(rows, why, of_links).assign(is_link=True))
    columns = {}
    for name, dtype in parts[0].dtypes.items():
        join = pd.api.types.union_categoricals if dtype == "category" else np.concatenate
        columns[name] = join([part[name].values for part in parts])
    return pd.DataFrame(columns)


def read_labels(table: Table, columns: Columns | None) -> pd.Categorical:
    """Return an ID or another label for each row, as text. It is blank if it cannot be read."""

    def read_part(name: str) -> Coded:
        codes, labels = distinct(table, table.column(name, ""))
        spellings = [None if text in UNKNOWN else text for text in texts(labels)]
        merged, labels = pd.factorize(np.array(spellings, object))
        return Coded(recode(codes, merged), pd.Index(labels, object))

    coded = Coded(np.full(len(table), -1), pd.Index([], object))
    if columns is not None and len(table):
        with contextlib.suppress(DataError):
            coded = join_ids(table, {name: read_part(name) for name in id_columns(table, columns)})
    return pd.Categorical.from_codes(coded.codes, coded.labels.astype(object))


def _by_reason(table: Table, unused: dict[str, RowMask]) -> dict[str, Table]:
    """Return the `unused` rows and those that `where=` left out, as a table for each reason."""
    tables = {why: table.aside(rows) for why, rows in unused.items()}
    if table.whole is not None and table.kept is not None and table.left_by is not None:
        left_out = table.whole.aside(~table.kept)
        for code, name in enumerate(table.left_by.categories):
            why = f"was left out by where=, for column {name!r}"
            tables[why] = left_out.aside(table.left_by.codes == code)
    return tables


def _with_id_parts(links: Table, data: Table, options: ReadOptions) -> Table:
    """Give the links any part of the teacher's ID that they lack, from the student's row."""
    lacking = [name for name in id_columns(links, options.teacher)[:-1] if not links.has(name)]
    if not (lacking and len(links)):
        return links

    def student_years(table: Table) -> pd.MultiIndex:
        years = read_labels(table, options.year).map(year_key, "ignore")
        return pd.MultiIndex.from_arrays([read_labels(table, options.student), years])

    data = data.whole or data
    data = data.aside(np.ones(len(data), bool))  # so that reading it adds no notes
    for name in lacking:
        in_data = pd.Series(read_labels(data, name), student_years(data)).dropna()
        part = in_data[~in_data.index.duplicated()].reindex(student_years(links)).to_numpy(object)
        links = replace(links, frame=links.frame.assign(**{name: part}))
    return links


def _read_rows(table: Table, reason: str, columns: dict) -> pd.DataFrame:
    """Read the rows that name a student. `columns` has the table's column for each role."""
    rows = pd.DataFrame({role: read_labels(table, columns[role]) for role in LABELS})
    share = read_any_numbers(table, columns.get("share"))
    rows = rows.assign(
        reason=pd.Categorical.from_codes(np.zeros(len(table), int), pd.Index([reason], object)),
        share=np.where(np.isnan(share) & rows["teacher"].notna(), 1.0, share),
        score=read_any_numbers(table, columns.get("score")),
        is_link=False,
    )
    return rows[rows["student"].notna()]
