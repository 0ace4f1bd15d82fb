"""The inside of a fit: its data, its options and its estimates, with what derives from them."""

import dataclasses
import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import distinct
from jaxvam.errors import DataError, Message
from jaxvam.families.baseline import classes_without_past
from jaxvam.families.building import build_model
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Estimates, Integrated, Refit, Summed, Uncertainty
from jaxvam.inference.posterior import Posterior
from jaxvam.model.design import build_design
from jaxvam.model.labels import Labels, Parameter, Side
from jaxvam.model.link_matrix import fitted_link_matrix
from jaxvam.model.parameters import labels_of, name_parameters
from jaxvam.model.persistence import find_persistence
from jaxvam.model.persistence.base import Persistence
from jaxvam.model.specification import ClassSet
from jaxvam.model.structure import Structure
from jaxvam.model.units import Units, build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.search.progress import stage
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import as_text
from jaxvam.tables.table import listing

if TYPE_CHECKING:
    from jaxvam.engine.engine import Engine

NEAR_SPELLING = 0.8


@dataclass
class Record:
    roster: Roster
    model: ModelOptions
    run: RunOptions
    estimates: Estimates
    warnings: list[Message]
    versions: dict[str, str]
    plan: Plan | None = None  # None for a fit saved before plans were
    integrated: Integrated | None = None  # None for plug-in intervals
    uncertainties: dict[str, Uncertainty] = field(default_factory=dict)
    summed: dict[str, Summed] = field(default_factory=dict)  # the report's ratings, once worked out
    progress: bool | None = field(default=None, compare=False)  # as the fit was asked; not stored

    def __getstate__(self) -> dict[str, object]:
        """Without the device arrays, so that a fit can be sent to another process."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    @cached_property
    def units(self) -> Units:
        return build_units(build_model(self.roster, self.model))

    @property
    def structure(self) -> Structure:
        return self.units.structure

    @property
    def is_corrected(self) -> bool:
        return self.units.noise is not None and self.units.noise.is_corrected

    @cached_property
    def baseline(self) -> ClassSet:
        """The classes that have no past, whether or not the model sets them apart."""
        if (with_past := self.units.model.component(TEACHER).classes) is not None:
            return with_past.complement()
        return classes_without_past(self.roster, self.model.recurring)

    @property
    def class_school(self) -> Int[np.ndarray, " links"] | None:
        """For each teacher's link, the school whose part is in its class's effect, or -1."""
        parts = (component.part_of for component in self.units.model.components)
        return next((part.member for part in parts if part is not None), None)

    @property
    def rates_baseline(self) -> bool:
        """In a single year every class is one, and their levels are all that can be asked for."""
        if self.roster.is_lagged:
            return False
        has_one_year = not (len(self.roster.scores.y) and np.ptp(self.roster.scores.year))
        return self.model.baseline == "teacher" or (self.model.baseline == "auto" and has_one_year)

    @property
    def persistence(self) -> Persistence:
        """The teachers'."""
        return find_persistence(self.model.persistence)

    @cached_property
    def posterior(self) -> Posterior:
        run = dataclasses.replace(self.run, solver=self.estimates.solver)
        make_engine = partial(_engine_like, self.units, run, self.plan, self.estimates)
        return Posterior(self.units, self.estimates, self.integrated, make_engine)

    @property
    def effects(self) -> Effects:
        return self.posterior.effects

    @property
    def engine(self) -> "Engine":
        return self.posterior.engine

    @property
    def n_teachers(self) -> int:
        """Each counts once in a year and grade, whatever the subjects; or once, if recurring."""
        by_stage: dict[int | None, list[np.ndarray]] = {}
        for each in self.units.members("teacher" if self.structure.has_scores else "event"):
            by_stage.setdefault(each.term.stage, []).append(each.keys)
        return sum(len(distinct(np.concatenate(keys))) for keys in by_stage.values())

    @cached_property
    def link_matrix(self) -> sparse.csr_array:
        return fitted_link_matrix(self.units)

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.structure, self.roster.tests, self.roster.options.slopes)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return name_parameters(self.structure, self.labels)

    @cached_property
    def residual_cov(self) -> Float[np.ndarray, "measures measures"]:
        """Entries that `Residual.defined` leaves out are arbitrary."""
        return self.structure.residual.covariance(self.estimates.theta)

    def index_of(self, sides: Sequence[Side]) -> pd.Index:
        """Of measures or effects: by subject and stage or, without subjects, by stage."""
        if self.roster.tests.subjects is None:
            return pd.Index([label for _, label in sides])
        return pd.MultiIndex.from_tuples(sides, names=["subject", self.roster.tests.stage_word])

    def uncertainty(self, information: str) -> Uncertainty:
        if information not in self.uncertainties:
            from jaxvam.inference.uncertainty import measure_uncertainty

            with stage("standard errors", self.progress):
                result = measure_uncertainty(self.engine, self.estimates, information)
            self.engine.require_solved()
            self.uncertainties[information] = self.uncertainties[result.information] = result
        return self.uncertainties[information]

    def refit(
        self, columns: Iterable[Float[np.ndarray, " scores"]], n: int, progress: bool | None
    ) -> Iterator[Refit]:
        from jaxvam.inference.refitting import refit_all

        return refit_all(self.engine, self.estimates.theta, columns, n, progress)

    def find(self, role: str, wanted: Label) -> int:
        """The position of a "year", a "grade" or a "subject"."""
        labels = getattr(self.roster.tests, f"{role}s")
        if labels is None:
            raise DataError(
                f"The fit has no {role}s. Leave out {role}=, or fit with it.", code="not-in-fit"
            )
        if role == "grade" and (number := parse_grade(wanted)) in self.roster.tests.stage_times:
            return self.roster.tests.stage_times.tolist().index(number)
        return find_label(labels, wanted, role)


def _engine_like(units: Units, run: RunOptions, plan: Plan | None, found: Estimates) -> "Engine":
    """For a fit that lacks its own, as a loaded one does."""
    from jaxvam.engine.engine import Engine  # a loaded fit's tables and report need no JAX
    from jaxvam.solvers.cholmod.host import has_cholmod

    solver = "dense" if run.solver == "cholmod" and not has_cholmod() else run.solver
    options = dataclasses.replace(run, solver=solver, device="auto", method="accelerated")
    return Engine(build_design(units), options, plan).resting_at(found.given)


def find_label(labels: pd.Index, wanted: Label, what: str) -> int:
    """IDs read from a file are text, so 478 finds "478" too."""
    if pd.api.types.is_list_like(wanted):
        raise DataError(f"Name one {what} at a time, and not {wanted!r}.", code="bad-option")
    for matches in (labels == wanted, labels.astype(str).isin([str(wanted), as_text(wanted)])):
        if matches.any():
            return int(matches.argmax())
    loose = {_loosely(label): label for label in labels.tolist()}
    near = difflib.get_close_matches(_loosely(wanted), loose, 3, NEAR_SPELLING)
    remedy = f"Use one that it has, such as {listing(labels[:5].tolist())}."
    if near:
        remedy = f"Did you mean {' or '.join(repr(loose[each]) for each in near)}?"
    raise DataError(f"The fit has no {what} {wanted!r}. {remedy}", code="not-in-fit")


def _loosely(label: Label) -> str:
    """Without accents, case, spaces and marks."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", str(label)))).casefold()
