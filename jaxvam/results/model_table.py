"""Several models in one table, as a paper would print it."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxvam.results.parameters import are_variances, parameter_table
from jaxvam.results.results import Results
from jaxvam.results.summary import number

MOST_MEANS = 12  # beyond so many, the default formula's means of tests are only counted
SECTIONS = ("Coefficients", "Variances", "Persistence", "Counts")
NOTE = "Standard errors are in brackets."


def _cells(table: pd.DataFrame) -> pd.Series:
    def cell(estimate: float, error: float) -> str:
        if not error > 0:
            return "" if np.isnan(estimate) else f"{estimate:z.3g}"
        decimals = max(0, 1 - int(np.floor(np.log10(error))))  # the error's two leading digits
        if decimals > 8:
            return f"{number(estimate)} ({error:.2g})"
        return f"{estimate:z.{decimals}f} ({error:.{decimals}f})"

    return pd.Series(map(cell, table["estimate"], table["std_error"]), table.index, object)


def _column(fit: Results) -> pd.Series:
    record, encoding = fit.record, fit.record.roster.fixed.encoding
    n_means = len(encoding["products"]) if encoding.get("is_default") else 0
    n_means *= n_means > MOST_MEANS
    table = parameter_table(record, fit.uncertainty("auto"))
    is_variance = are_variances(record)[~record.structure.absent]
    is_lasting = table["component"].str.endswith("persistence") | table.index.isin(
        ["drift", "fading"]
    )
    events = record.roster.events
    counted = events if events and not record.structure.has_scores else record.roster.scores
    counts = {
        **({"Means of tests": f"{n_means:,}"} if n_means else {}),
        "Scores": f"{len(record.roster.scores.y):,}",
        **({"Events": f"{len(events.is_yes):,}"} if events else {}),
        "Students": f"{np.count_nonzero(np.bincount(counted.student)):,}",
        "Teachers": f"{np.count_nonzero(np.bincount(record.roster.teachers.member)):,}",
        "Parameters": f"{fit.n_parameters:,}",
        "Method": "corrected" if record.is_corrected else "REML" if record.model.reml else "ML",
        "Converged": "yes" if fit.converged else "no",
    }
    if not record.is_corrected:
        figures = {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
        counts |= {name: f"{value:.2f}" for name, value in figures.items()}
    tables = (
        fit.fixed_effects.iloc[n_means:],
        table[is_variance],
        table[is_lasting & ~is_variance],
    )
    return pd.concat([*map(_cells, tables), pd.Series(counts, dtype=object)], keys=SECTIONS)


def model_table(fits: Mapping[str, Results]) -> pd.DataFrame:
    """Cells of text, by section and term; a column for each fit."""
    columns = {name: _column(fit) for name, fit in fits.items()}
    terms = dict.fromkeys(term for column in columns.values() for term in column.index)
    ordered = sorted(terms, key=lambda term: SECTIONS.index(term[0]))
    index = pd.MultiIndex.from_tuples(ordered, names=["section", "term"])
    return pd.DataFrame({name: c.reindex(index, fill_value="") for name, c in columns.items()})


def _rows(table: pd.DataFrame) -> list[list[str]]:
    """The header, and each section's title in a row of one cell. Each cell is one line."""
    rows = [["", *table.columns]]
    for title, own in table.groupby(level=0, sort=False):
        rows += [[title], *([term, *cells] for (_, term), *cells in own.itertuples())]
    return [[" ".join(str(cell).split()) for cell in row] for row in rows]


def as_text(table: pd.DataFrame) -> str:
    rows = [row if len(row) == 1 else [f"  {row[0]}", *row[1:]] for row in _rows(table)]
    first, *widths = (max(map(len, own)) for own in zip(*(r for r in rows if r[1:]), strict=True))
    lines = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows)
    return "\n".join([*map(str.rstrip, lines), NOTE])


def as_markdown(table: pd.DataFrame) -> str:
    header, *rows = ([re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", c) for c in r] for r in _rows(table))
    n = len(table.columns)
    rows = [row if row[1:] else [f"**{row[0]}**", *[""] * n] for row in rows]
    lines = (f"| {' | '.join(row)} |" for row in [header, [":--", *["--:"] * n], *rows])
    return "\n".join([*lines, "", NOTE])


def as_latex(table: pd.DataFrame) -> str:
    """It needs no package."""
    words = {
        "\\": "backslash",
        "~": "asciitilde",
        "^": "asciicircum",
        "<": "less",
        ">": "greater",
        "|": "bar",
    }
    escapes = {sign: f"\\text{word}{{}}" for sign, word in words.items()}
    # A bracket or a star that begins a row would be read as part of the line break before it.
    escapes |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}

    def cell(text: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", text.translate(str.maketrans(escapes)))

    header, *rows = ([cell(each) for each in row] for row in _rows(table))
    n, lines = len(header), [" & ".join(header) + r" \\"]
    for row in rows:
        title = rf"\hline \multicolumn{{{n}}}{{l}}{{\textit{{{row[0]}}}}}"
        lines.append((" & ".join(row) if row[1:] else title) + r" \\")
    lines += [rf"\hline \multicolumn{{{n}}}{{l}}{{\footnotesize {NOTE}}}"]
    return "\n".join(
        [rf"\begin{{tabular}}{{l{'r' * (n - 1)}}}", r"\hline", *lines, r"\end{tabular}"]
    )
