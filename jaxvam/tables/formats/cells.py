"""The cells of a delimited file as categoricals of text, with no Python object per cell.

Short cells are read as fixed-width bytes and told apart as integers, which is several times
quicker than hashing a string for each.
"""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

WIDTHS = (16, 32)  # in bytes; multiples of 8


def read_cells(
    content: bytes, delimiter: str, skipped_rows: int, longest: Sequence[int]
) -> pd.DataFrame:
    """`content` is UTF-8. `longest` is each column's longest cell among the first rows."""

    def read(types: dict[int, str | type]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            header=None,
            names=range(len(longest)),
            index_col=False,
            skiprows=skipped_rows,
            dtype=types,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )

    types: dict[int, str | type] = {
        position: next((f"S{width}" for width in WIDTHS if length + 4 < width), object)
        for position, length in enumerate(longest)
    }
    raw = read(types)
    columns = {position: _factorize(raw[position], kind) for position, kind in types.items()}
    if cut_short := [position for position, column in columns.items() if column is None]:
        raw = read(types | dict.fromkeys(cut_short, object))
        columns |= {position: _factorize(raw[position], object) for position in cut_short}
    return pd.DataFrame(columns, copy=False)


def _factorize(column: pd.Series, kind: str | type) -> pd.Categorical | None:
    """None if a cell fills the whole width, since it may have been longer."""
    if kind is object or column.empty:
        codes, texts = pd.factorize(column.to_numpy(object))
    else:
        packed = np.ascontiguousarray(column.to_numpy(), dtype=kind)
        if packed.view(np.uint8).reshape(len(packed), -1)[:, -1].any():
            return None
        first, *rest = packed.view(np.uint64).reshape(len(packed), -1).T
        codes, found = pd.factorize(first)
        for word in filter(np.any, rest):
            word_codes, words = pd.factorize(word)
            codes, found = pd.factorize(codes * len(words) + word_codes)
        example = np.empty(len(found), np.intp)
        example[codes] = np.arange(len(codes))
        texts = b"\0".join(packed[example].tolist()).decode().split("\0")
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
