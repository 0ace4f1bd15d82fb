"""A fit as text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jaxvam.api.fit import Fit

WIDTH = 96
SHORTFALL_WORTH_TELLING = 0.005


class Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float) -> str:
    return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent))


def section(title: str, table: pd.DataFrame, index: bool = True) -> str:
    body = table.rename_axis(None).to_string(float_format=number, na_rep="", index=index)
    lines = (f"  {line.rstrip()}" for line in body.splitlines())
    return "\n".join([title, *lines])


def headline(fit: Fit) -> dict[str, str]:
    record = fit._record
    teachers = sum(
        len(codes)
        for term, codes in zip(record.structure.terms, record.units.codes, strict=True)
        if term.grouping == "teacher"
    )
    error = f" ± {fit.loglik_error:.2g} (Monte Carlo)" if fit.loglik_error else ""
    state = "converged" if fit.converged else "NOT CONVERGED"
    return {
        "Model": fit.label
        + ", unstructured residuals" * (record.model.residual == "unstructured")
        + ", maximum likelihood" * (not record.model.reml),
        "Formula": record.roster.formula,
        "Data": f"{fit.n_obs:,} scores, {len(record.roster.students):,} students, "
        f"{teachers:,} teachers, {len(record.years)} year{'s' * (len(record.years) > 1)}",
        "Search": f"{state} after {fit.n_iter} E-steps ({record.run.method}, {fit.solver} solver)",
        "Log-likelihood": f"{fit.loglik:.4f}{error}, {fit.n_parameters} parameters",
        "Criteria": f"AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}, BIC {fit.bic:.2f}",
    }


def summarise(fit: Fit) -> Text:
    record = fit._record
    parts = ["\n".join(f"{name:<16}{value}" for name, value in headline(fit).items())]
    if fit.warnings:
        parts.append("\n".join(["Warnings", *(paragraph(text, "  ! ") for text in fit.warnings)]))
    if len(fit.fixed_effects):
        table = fit.fixed_effects
        parts.append(section("Fixed effects", table.assign(p_value=table["p_value"].map(_p_value))))
    for grouping, covariances in {"teacher": fit.teacher_cov, **fit.group_cov}.items():
        axes = "by years since contact" if None in covariances else "by their year and the score's"
        title = f"Standard deviation of {grouping} effects, {axes}"
        # A vanished variance is held just above zero.
        unit = 1e-6 * np.sqrt(np.diag(record.residual_cov)).min()
        rows = {
            "all" if year is None else year: pd.Series(np.sqrt(np.diag(c)), c.index.astype(str))
            for year, c in covariances.items()
        }
        table = pd.concat(rows, axis=1, sort=False).T
        parts.append(section(title, table.mask(table < unit, 0.0)))
    later = fit.persistence[fit.persistence["years_since"] > 0]
    if len(later) and record.model.persistence not in ("CP", "ZP"):
        rows = {
            "all" if pd.isna(year) else year: group.set_index("years_since")["alpha"]
            for year, group in later.groupby("year", sort=False, dropna=False)
        }
        title = "Persistence: the part of a current effect that is left (columns: years since)"
        parts.append(section(title, pd.concat(rows, axis=1).T.rename_axis(columns=None).round(3)))
    parts.append(section("Residual covariance", fit.residual_cov))
    parts.append(section("Shares of score variance", fit.variance_shares().round(3)))
    for uncertainty in list(record.uncertainties.values())[-1:]:
        table = fit.variance_parameters(uncertainty.information)[["estimate", "std_error", "note"]]
        parts.append(section(f"Variance parameters ({uncertainty.information} information)", table))
    rows_used = "; ".join(
        f"{count:,} {phrase}" for phrase, count in record.roster.accounting.items()
    )
    notes = [*remarks(fit), f"Input rows: {rows_used}.", *record.roster.notes]
    parts.append("\n".join(["Notes", *(paragraph(text, "  - ") for text in notes)]))
    return Text("\n\n".join(parts))


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def remarks(fit: Fit) -> list[str]:
    """What a reader should know, though nothing is wrong."""
    record, found = fit._record, []
    estimates = record.estimates
    if fit.singular:
        ranks = fit.ranks
        shown = ranks[(ranks["component"] != "residual") | (ranks["rank"] < ranks["size"])]
        listed = ", ".join(
            f"{component}{'' if year is None else f'[{year}]'} rank {rank} of {size}"
            for component, year, rank, size in shown.itertuples(index=False)
        )
        usual = ", as is usual for GP" if record.model.persistence == "GP" else ""
        found.append(
            f"The fit is singular{usual}: the maximum is on the boundary ({listed}). "
            "Standard errors of variances are those of the model with these ranks."
        )
    if errors := fit.monte_carlo_error:
        found.append(
            "The CG solver is approximate. Monte Carlo errors: variance parameters up to "
            f"{errors.get('variance_parameters', np.nan):.2g} of a standard error, effects "
            f"typically {errors.get('effects', np.nan):.2g} of a standard error, their standard "
            f"errors typically {errors.get('std_errors', np.nan):.2%}. More probes lower them."
        )
    if (
        record.run.method == "em"
        and fit.converged
        and estimates.remaining_gain > SHORTFALL_WORTH_TELLING
    ):
        found.append(
            f"Plain EM met its stopping rule about {estimates.remaining_gain:.2g} below the "
            "maximum log-likelihood. method='accelerated' reaches it."
        )
    for uncertainty in list(record.uncertainties.values())[-1:]:
        if uncertainty.is_maximum:
            found.append(f"The {uncertainty.information} information confirms a local maximum.")
    if len(estimates.starts) > 1:
        ends = ", ".join(f"{loglik:.3f}" for loglik, _, _ in estimates.starts)
        found.append(f"The best of {len(estimates.starts)} starts, which reached {ends}.")
    return found
