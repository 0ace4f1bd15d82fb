"""Several models in one table, as a paper would print it, and that table in three formats."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxvam.results.parameters import are_variances, parameter_table
from jaxvam.results.results import Results
from jaxvam.results.summary import number

MOST_MEANS = 12  # beyond so many, the default formula's means of tests are only counted
SECTIONS = ("Coefficients", "Variances", "Persistence", "Counts")
NOTE = "Standard errors are in brackets."


def _cell(estimate: float, error: float) -> str:
    """Return "estimate (error)", both rounded to the error's two leading digits."""
    if not error > 0:
        return "" if np.isnan(estimate) else f"{estimate:z.3g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    if decimals > 8:
        return f"{number(estimate)} ({error:.2g})"
    return f"{estimate:z.{decimals}f} ({error:.{decimals}f})"


def _counts(fit: Results, n_means: int) -> pd.Series:
    """Return the last section of a fit's column: the sizes of its data, and how well it fits."""
    record, roster = fit.record, fit.record.roster
    rows = roster.events if roster.events and not record.structure.has_scores else roster.scores
    counts = {
        "Means of tests": n_means or None,
        "Scores": len(roster.scores),
        "Events": len(roster.events) if roster.events else None,
        "Students": np.count_nonzero(np.bincount(rows.student)),
        f"{roster.options.rated.title()}s": np.count_nonzero(np.bincount(roster.teachers.member)),
        "Parameters": fit.n_parameters,
    }
    cells = {name: f"{count:,}" for name, count in counts.items() if count is not None}
    cells["Method"] = "REML" if record.model.reml else "ML"
    if not record.maximises_likelihood:
        cells["Method"] = "corrected" if record.is_corrected else "within"
    cells["Converged"] = "yes" if fit.converged else "no"
    if record.maximises_likelihood:
        figures = {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
        cells |= {name: f"{value:.2f}" for name, value in figures.items()}
    return pd.Series(cells, dtype=object)


def _column(fit: Results) -> pd.Series:
    """Return one fit's cells, by section and term."""
    record, encoding = fit.record, fit.record.roster.fixed.encoding
    has_many_means = encoding.get("is_default") and len(encoding["products"]) > MOST_MEANS
    n_means = len(encoding["products"]) if has_many_means else 0
    parameters = parameter_table(record, fit._uncertainty())
    is_variance = are_variances(record)[~record.structure.absent]
    is_persistence = parameters["component"].str.endswith("persistence")
    is_persistence |= parameters.index.isin(["drift", "fading"])
    tables = (
        fit.fixed_effects.iloc[n_means:],
        parameters[is_variance],
        parameters[is_persistence & ~is_variance],
    )
    sections = [
        pd.Series(map(_cell, table["estimate"], table["std_error"]), table.index, object)
        for table in tables
    ]
    return pd.concat([*sections, _counts(fit, n_means)], keys=SECTIONS)


def model_table(fits: Mapping[str, Results]) -> pd.DataFrame:
    """Return cells of text, with a row for each section and term, and a column for each fit."""
    columns = {name: _column(fit) for name, fit in fits.items()}
    terms = dict.fromkeys(term for column in columns.values() for term in column.index)
    ordered = sorted(terms, key=lambda term: SECTIONS.index(term[0]))
    index = pd.MultiIndex.from_tuples(ordered, names=["section", "term"])
    return pd.DataFrame({name: columns[name].reindex(index, fill_value="") for name in fits})


def _rows(table: pd.DataFrame, escape: Callable[[str], str] = str) -> list[list[str]]:
    """Return the header and the rows, escaped. A section's title is a row of one cell."""
    rows = [["", *table.columns]]
    for title, part in table.groupby(level=0, sort=False):
        rows += [[title], *([term, *cells] for (_, term), *cells in part.itertuples())]
    return [[escape(" ".join(str(cell).split())) for cell in row] for row in rows]


def as_text(table: pd.DataFrame) -> str:
    rows = [row if len(row) == 1 else [f"  {row[0]}", *row[1:]] for row in _rows(table)]
    columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    term_width, *widths = (max(map(len, column)) for column in columns)
    lines = ([term.ljust(term_width), *map(str.rjust, cells, widths)] for term, *cells in rows)
    return "\n".join([*("  ".join(line).rstrip() for line in lines), NOTE])


def as_markdown(table: pd.DataFrame) -> str:
    header, *rows = _rows(table, lambda text: re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text))
    n_fits = len(table.columns)
    rows = [row if len(row) > 1 else [f"**{row[0]}**", *[""] * n_fits] for row in rows]
    lines = (f"| {' | '.join(row)} |" for row in [header, [":--", *["--:"] * n_fits], *rows])
    return "\n".join([*lines, "", NOTE])


def _latex_text(text: str) -> str:
    names = ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar")
    escapes = {sign: f"\\text{name}{{}}" for sign, name in zip("\\~^<>|", names, strict=True)}
    escapes |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
    # A bracket or a star that begins a row would be read as part of the line break before it.
    escapes |= {sign: f"{{{sign}}}" for sign in "[]*"}
    return re.sub(r"^-(?=\d)", "$-$", text.translate(str.maketrans(escapes)))


def as_latex(table: pd.DataFrame) -> str:
    header, *rows = _rows(table, _latex_text)
    across = rf"\hline \multicolumn{{{len(header)}}}{{l}}"
    lines = [rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}", r"\hline"]
    for row in (header, *rows):
        text = " & ".join(row) if len(row) > 1 else rf"{across}{{\textit{{{row[0]}}}}}"
        lines.append(rf"{text} \\")
    return "\n".join([*lines, rf"{across}{{\footnotesize {NOTE}}}", r"\end{tabular}"])
