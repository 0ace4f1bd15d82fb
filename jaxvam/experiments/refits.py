"""The tables of a fit's refits."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.inference.findings import Refit
from jaxvam.model.parameters import to_paper
from jaxvam.results.contrasts import interval, wald_table
from jaxvam.results.effects import NUMBER, POINTS, addressed_effects, keys_by_draw
from jaxvam.results.record import FitRecord
from jaxvam.results.words import as_shown


class Refits:
    """One model's estimates for each column of scores, under the column's name in `draw`.

    A refit that failed has its reason in `failures`, and NaN for every estimate.
    """

    def __init__(self, record: FitRecord, names: pd.Index, refits: Sequence[Refit]) -> None:
        self._record = record
        self._refits = refits
        failures = pd.Series([refit.failure for refit in refits], names, name="failure")
        self.failures: pd.Series = failures[failures != ""]
        self.converged: pd.Series = (failures == "").rename("converged")
        self.loglik: pd.Series = pd.Series(self._stacked("loglik"), names, name="loglik")
        self.n_iter: pd.Series = pd.Series([fit.n_iter for fit in refits], names, name="n_iter")

    def _stacked(self, field: str) -> Float[np.ndarray, "draws ..."]:
        values = np.array([getattr(refit, field) for refit in self._refits], float)
        values[~self.converged.to_numpy()] = np.nan
        return values

    def _by_draw(self, labels: Iterable[str], name: str) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.loglik.index, pd.Index(labels, name=name)])

    @cached_property
    def fixed_effects(self) -> pd.DataFrame:
        """The fit's `fixed_effects` table for each draw in turn."""
        index = self._by_draw(self._record.roster.fixed.names, "term")
        beta, variance = self._stacked("beta"), self._stacked("beta_variance")
        return wald_table(beta.ravel(), variance.ravel(), index)

    @cached_property
    def variance_parameters(self) -> pd.DataFrame:
        """A row for each draw, and a column for each of the fit's `variance_parameters`."""
        structure = self._record.structure
        values = np.array([to_paper(structure, theta) for theta in self._stacked("theta")])
        names = [parameter.name for parameter in self._record.parameters]
        table = pd.DataFrame(values, self.loglik.index, pd.Index(names, name="parameter"))
        return table.loc[:, ~structure.absent]

    @cached_property
    def teacher_effects(self) -> pd.DataFrame:
        """The rows of the fit's `teacher_effects` for each draw in turn, with plug-in intervals."""
        return self._effects("teacher")

    @cached_property
    def group_effects(self) -> dict[str, pd.DataFrame]:
        """A table like `teacher_effects` for each of the fit's `groups`."""
        return {name: self._effects(name) for name in self._record.model.groups}

    def _effects(self, grouping: str) -> pd.DataFrame:
        rows = addressed_effects(self._record, grouping)
        estimate, variance = self._stacked("effects")[:, :, rows[NUMBER].to_numpy()].swapaxes(0, 1)
        points = rows[POINTS].to_numpy()
        figures = interval((estimate * points).ravel(), (np.sqrt(variance) * points).ravel())
        table = keys_by_draw(rows, self.loglik.index).assign(**figures)
        return as_shown(self._record.roster, table)

    def __len__(self) -> int:
        return len(self.loglik)

    def __repr__(self) -> str:
        label = self._record.model.label
        return f"<jaxvam.Refits {label}: {self.converged.sum():,} of {len(self):,} converged>"
