"""The input's rows that gave no score or link, kept so that each student can be accounted for.

They may be left out because they are faulty, so nothing in them is refused: labels stay text.
"""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError
from jaxvam.options.parsing import Columns
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.link_table import LinkTable
from jaxvam.tables.ids import UNKNOWN, Coded, distinct, id_columns, join_ids, recode, texts
from jaxvam.tables.numeric import parse_numbers
from jaxvam.tables.table import Table
from jaxvam.tables.years import year_key

LABELS = ("student", "year", "grade", "subject", "teacher")
NO_SCORE, NO_COVARIATE = "had no score", "lacked a covariate"

Rows = Bool[np.ndarray, " rows"]


def unused_rows(
    table: Table,
    links: LinkTable | None,
    options: ReadOptions,
    score: str | None,
    linked: dict[str, Rows],
    unlinked: dict[str, Rows],
) -> pd.DataFrame:
    """`LABELS` and `reason` as categories, `share`, `score` and `is_link`.

    The data's rows are given by their reasons: those whose teachers are among the roster's
    links, and the others. `score` is None if its column is not on the model's scale.
    """
    parts = [(table.aside(rows), why, False) for why, rows in linked.items()]
    parts += [(table.aside(rows), why, links is None) for why, rows in unlinked.items()]
    parts += [(rows, why, links is None) for rows, why in _deselected(table)]
    shares = options.weight if options.names_weight and links is None else None
    found = [_read(*part, options, shares, score).assign(is_link=False) for part in parts]
    if links is not None:
        lost = (links.teacher.codes >= 0) & ~links.kept
        reasons = {"had a share of 0": links.weight == 0, "": links.weight != 0}
        of_links = [(links.table.aside(lost & rows), why) for why, rows in reasons.items()]
        of_links += _deselected(links.table)
        found += [
            _read(
                _with_id_parts(rows, table, options),
                why,
                True,
                options,
                options.weight_column,
                None,
            ).assign(is_link=True)
            for rows, why in of_links
        ]
    columns = {
        name: (pd.api.types.union_categoricals if kind == "category" else np.concatenate)(
            [each[name].values for each in found]
        )
        for name, kind in found[0].dtypes.items()
    }
    return pd.DataFrame(columns)


def _deselected(table: Table) -> list[tuple[Table, str]]:
    if table.whole is None or table.kept is None or table.left_by is None:
        return []
    rest, causes = table.whole.aside(~table.kept), table.left_by
    return [
        (rest.aside(causes.codes == n), f"was left out by where=, for column {name!r}")
        for n, name in enumerate(causes.categories)
    ]


def _with_id_parts(links: Table, data: Table, options: ReadOptions) -> Table:
    """A part of the teacher's ID that the links lack is that of the student's row."""
    lacking = [name for name in id_columns(links, options.teacher)[:-1] if not links.has(name)]
    if not (lacking and len(links)):
        return links
    data = (data.whole or data).aside(np.ones(len(data.whole or data), bool))
    ours, theirs = (
        pd.MultiIndex.from_arrays(
            [
                read_labels(each, options.student),
                read_labels(each, options.year).map(year_key, "ignore"),
            ]
        )
        for each in (links, data)
    )
    for name in lacking:
        parts = pd.Series(read_labels(data, name), theirs).dropna()
        found = parts[~parts.index.duplicated()].reindex(ours).to_numpy(object)
        links = replace(links, frame=links.frame.assign(**{name: found}))
    return links


def _read(
    table: Table,
    reason: str,
    has_teacher: bool,
    options: ReadOptions,
    shares: str | None,
    score: str | None,
) -> pd.DataFrame:
    names = {role: getattr(options, role) for role in LABELS}
    names["teacher"] = options.teacher if has_teacher else None
    found = pd.DataFrame({role: read_labels(table, name) for role, name in names.items()})
    share = _numbers(table, shares if has_teacher else None)
    found = found.assign(
        reason=pd.Categorical.from_codes(np.zeros(len(table), int), pd.Index([reason], object)),
        share=np.where(np.isnan(share) & found["teacher"].notna(), 1.0, share),
        score=_numbers(table, score),
    )
    return found[found["student"].notna()]


def read_labels(table: Table, columns: Columns | None) -> pd.Categorical:
    """As text; blank where they cannot be read."""

    def as_texts(name: str) -> Coded:
        codes, labels = distinct(table, table.column(name, ""))
        new, spelt = pd.factorize(
            np.array([None if text in UNKNOWN else text for text in texts(labels)], object)
        )
        return Coded(recode(codes, new), pd.Index(spelt, object))

    found = Coded(np.full(len(table), -1), pd.Index([], object))
    if columns is not None and len(table):
        with contextlib.suppress(DataError):
            names = id_columns(table, columns)
            found = join_ids(table, {name: as_texts(name) for name in names})
    return pd.Categorical.from_codes(found.codes, found.labels.astype(object))


def _numbers(table: Table, name: str | None) -> np.ndarray:
    if name is not None and len(table):
        with contextlib.suppress(DataError):
            return parse_numbers(table, table.column(name, ""), percent=True)[0]
    return np.full(len(table), np.nan)
