"""The cells of a delimited file, read by pandas, as categoricals of text.

Short cells are read as fixed-width bytes and told apart as integers, so that no Python string is
made for each. With `dtype=object` a large roster takes a third longer, and with "category" up to
three times as long.
"""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

WIDTHS = (16, 32)  # in bytes; each is a whole number of 64-bit words
SPARE_BYTES = 4  # later cells may be longer than those of the first rows


def read_cells(
    content: bytes, delimiter: str, skipped_rows: int, longest: Sequence[int]
) -> pd.DataFrame:
    """Return the cells of UTF-8 text. `longest` has each column's longest among the first rows."""

    def read(dtypes: dict[int, str]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            header=None,
            names=range(len(longest)),
            index_col=False,
            skiprows=skipped_rows,
            dtype=dtypes,
            na_filter=False,
            skip_blank_lines=False,  # so that messages can give line numbers
            skipinitialspace=True,
        )

    dtypes = {
        position: next((f"S{width}" for width in WIDTHS if length + SPARE_BYTES < width), "object")
        for position, length in enumerate(longest)
    }
    cells = read(dtypes)
    columns = {position: _categorical(cells[position], dtypes[position]) for position in dtypes}
    if too_narrow := [position for position, column in columns.items() if column is None]:
        cells = read(dtypes | dict.fromkeys(too_narrow, "object"))
        columns |= {position: _categorical(cells[position], "object") for position in too_narrow}
    return pd.DataFrame(columns, copy=False)


def _categorical(column: pd.Series, dtype: str) -> pd.Categorical | None:
    """Return a column as a categorical, or None if a cell fills its width and may have been cut."""
    if dtype == "object" or column.empty:
        codes, texts = pd.factorize(column.to_numpy(object))
    else:
        cells = np.ascontiguousarray(column.to_numpy(), dtype=dtype)
        if cells.view(np.uint8).reshape(len(cells), -1)[:, -1].any():
            return None
        first_word, *later_words = cells.view(np.uint64).reshape(len(cells), -1).T
        codes, distinct = pd.factorize(first_word)
        for word in filter(np.any, later_words):
            word_codes, distinct_words = pd.factorize(word)
            codes, distinct = pd.factorize(codes * len(distinct_words) + word_codes)
        example_rows = np.empty(len(distinct), np.intp)
        example_rows[codes] = np.arange(len(codes))
        texts = b"\0".join(cells[example_rows].tolist()).decode().split("\0")
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
