"""The paper's parameters (Γ, R, α...) as functions of θ, and back.

They are ordered block by block, a covariance by the rows of its lower triangle.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Label, Numbers
from jaxvam.model.blocks import Block, lag_between
from jaxvam.model.persistence import Term
from jaxvam.model.residual import distinct_lags
from jaxvam.model.structure import Structure


class Parameter(NamedTuple):
    component: str
    year: Label
    row: Label
    column: Label

    @property
    def name(self) -> str:
        year = "" if self.year is None else f"[{self.year}]"
        place = ", ".join(str(part) for part in (self.row, self.column) if part is not None)
        return f"{self.component}{year}" + (f"({place})" if place else "")


def plain_number(value: float) -> float:
    return int(value) if float(value).is_integer() else value


def lag_labels(term: Term, years: Sequence) -> list:
    """The years that a term reaches or, if its units recur, the years since contact."""
    return (
        [plain_number(lag) for lag in term.lags] if term.year is None else list(years[term.year :])
    )


def label_parameters(
    structure: Structure, years: Sequence, slopes: Sequence[str]
) -> list[Parameter]:
    def triangle(component: str, year: Label, labels: Sequence) -> list[Parameter]:
        return [
            Parameter(component, year, row, column)
            for i, row in enumerate(labels)
            for column in labels[: i + 1]
        ]

    labelled: dict[Block, list[Parameter]] = {}
    for term in structure.terms:
        year = None if term.year is None else years[term.year]
        lags = lag_labels(term, years)
        component = "persistence" if term.grouping == "teacher" else f"{term.grouping} persistence"
        alphas = [Parameter(component, year, lag, lags[0]) for lag in lags[1:]]
        effects = [*lags[: term.n_lag_effects], *slopes[: term.n_slopes]]
        labelled[term.factor] = triangle(term.grouping, year, effects) + alphas * term.is_column
        if term.multipliers:
            is_rate = term.multipliers.kind == "rate"
            labelled[term.multipliers] = (
                [Parameter(component, None, None, None)] if is_rate else alphas
            )

    residual = structure.residual
    variances = [Parameter("residual", None, year, year) for year in years]
    if residual.kind == "unstructured":
        labelled[residual.yearly[0]] = triangle("residual", None, years)
    elif len(residual.yearly) == 1:
        labelled[residual.yearly[0]] = variances
    else:
        labelled |= {block: [one] for block, one in zip(residual.yearly, variances, strict=True)}
    if residual.student:
        names = ["intercept", "slope"] if residual.kind == "growth" else [None]
        labelled[residual.student] = triangle("student", None, names)
    if residual.correlation:
        by_lag = [plain_number(lag) for lag in distinct_lags(residual.times)]
        rows = by_lag if residual.kind == "toeplitz" else [None]
        labelled[residual.correlation] = [Parameter("correlation", None, row, None) for row in rows]
    return [parameter for block in structure.blocks for parameter in labelled[block]]


def free_spans(structure: Structure) -> dict[Block, slice]:
    """Where each block's parameters lie among all of them."""
    ends = np.cumsum([block.n_free for block in structure.blocks]).tolist()
    return {b: slice(end - b.n_free, end) for b, end in zip(structure.blocks, ends, strict=True)}


def to_paper(structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
    parts = []
    for block in structure.blocks:
        values = block.of(theta)
        if block.kind != "factor":
            parts.append(values[:, 0] ** (2 if block.kind == "deviation" else 1))
        elif block.columns < block.rows:
            parts += [values[0] ** 2, values[1:, 0] / values[0]]
        else:
            parts.append((values @ values.T)[np.tril_indices(block.rows)])
    return xp.concatenate(parts)


def from_paper(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    """Needs every covariance to be positive definite."""
    parts = []
    for block, span in free_spans(structure).items():
        values = parameters[span]
        if block.kind != "factor":
            parts.append(xp.sqrt(values) if block.kind == "deviation" else values)
        elif block.columns < block.rows:
            parts.append(xp.sqrt(values[0]) * xp.append(1.0, values[1:]))
        else:
            place = _triangle_places(block)
            parts.append(xp.linalg.cholesky(values[np.maximum(place, place.T)]).ravel())
    return xp.concatenate(parts)


def to_cholesky(structure: Structure, theta: np.ndarray) -> np.ndarray:
    """θ with each factor rotated to a lower triangle, and the zeros left out."""
    parts = []
    for block in structure.blocks:
        values = block.of(theta)
        if block.kind == "factor":
            values = np.linalg.qr(values.T)[1].T
            values = values * np.where(np.diag(values) < 0, -1, 1)
        parts.append(values[np.tril_indices(block.rows, m=block.columns)])
    return np.concatenate(parts)


def from_cholesky(
    structure: Structure, parameters: Float[Numbers, " parameters"], xp: ModuleType = np
) -> Numbers:
    parts = []
    for block, span in free_spans(structure).items():
        place = _triangle_places(block)
        parts.append(xp.where(place >= 0, parameters[span][place.clip(0)], 0.0).ravel())
    return xp.concatenate(parts)


def _triangle_places(block: Block) -> np.ndarray:
    place = np.full((block.rows, block.columns), -1)
    place[np.tril_indices(block.rows, m=block.columns)] = np.arange(block.n_free)
    return place


def correlations(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """For each parameter that is a covariance, its correlation; NaN for the others."""
    parts = []
    for block in structure.blocks:
        if block.kind == "factor" and block.columns > 1:
            unit = block.of(theta) / xp.sqrt((block.of(theta) ** 2).sum(1, keepdims=True))
            i, j = np.tril_indices(block.rows)
            parts.append(xp.where(i > j, (unit @ unit.T)[i, j], np.nan))
        else:
            parts.append(np.full(block.n_free, np.nan))
    return xp.concatenate(parts)


def variance_shares(
    structure: Structure, theta: Float[Numbers, " theta"], xp: ModuleType = np
) -> Numbers:
    """Each channel's share of each year's score variance, channels by years.

    It is that of a student with one whole teacher a year, and slope covariates of zero.
    """
    is_intercept = np.array([channel.slope is None for _, channel in structure.channels])
    variances = (structure.loadings(theta, xp) ** 2).sum(-1) * is_intercept[:, None]
    return variances / (variances.sum(0) + xp.diag(structure.residual.covariance(theta, xp)))


def lag_loadings(structure: Structure, term: Term, theta: np.ndarray) -> np.ndarray:
    """Rows that turn a unit's latent vector into its effect at each lag, then its slopes."""
    loadings = structure.loadings(theta)[:, :, : term.factor.columns]
    times, rows = structure.residual.times, {}
    for (owner, channel), loading in zip(structure.channels, loadings, strict=True):
        if owner == term and channel.slope is None:
            for t in range(channel.year, len(times)):
                rows[lag_between(times, channel.year, t)] = loading[t]
    slopes = term.factor.of(theta)[term.factor.rows - term.n_slopes :]
    return np.vstack([*(rows[lag] for lag in term.lags), slopes])


def typical_sizes(structure: Structure, of_entries: np.ndarray, paper: bool) -> np.ndarray:
    """The size of each parameter, given that of each entry of θ."""
    parts = []
    for block in structure.blocks:
        size = block.of(of_entries)[:, 0]
        i, j = np.tril_indices(block.rows, m=block.columns)
        if not paper or block.kind not in ("factor", "deviation"):
            parts.append(size[i])
        elif block.kind == "factor" and block.columns < block.rows:
            parts.append(np.append(size[0] ** 2, size[1:] / size[0]))
        else:
            parts.append(size[i] * size[j if block.kind == "factor" else i])
    return np.concatenate(parts)
