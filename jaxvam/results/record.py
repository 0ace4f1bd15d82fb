"""The inside of a fit: its data, its options and its estimates.

The fields of a `FitRecord` are what a saved fit holds, and every table is made from them.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import distinct
from jaxvam.errors import Message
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
from jaxvam.results.labels import find_code
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.search.progress import show_phase

if TYPE_CHECKING:
    from jaxvam.engine.engine import Engine

T = TypeVar("T")


@dataclass
class ModelRecord:
    """A roster and its settled model, with all that follows from them before any fit."""

    roster: Roster
    model: ModelOptions

    @cached_property
    def units(self) -> Units:
        return build_units(build_model(self.roster, self.model))

    @property
    def structure(self) -> Structure:
        return self.units.structure

    @property
    def is_corrected(self) -> bool:
        """Whether the slopes on earlier scores are corrected for those scores' errors."""
        return self.units.noise is not None and self.units.noise.is_corrected

    @property
    def maximises_likelihood(self) -> bool:
        """Whether β is that of the likelihood's maximum, so that likelihoods can be compared."""
        return not (self.is_corrected or self.model.within_teachers)

    @property
    def follows_cohorts(self) -> bool:
        """Whether a student's scores of successive years are modelled together."""
        return np.array_equal(self.units.model.cohorts, self.roster.tests.cohorts)

    @cached_property
    def baseline(self) -> ClassSet:
        """The *baseline* classes: those in which most students have no earlier score."""
        if (with_past := self.units.model.component(TEACHER).classes) is not None:
            return with_past.complement()
        return classes_without_past(self.roster, self.model.recurring)

    @property
    def rates_baseline(self) -> bool:
        """Whether baseline classes are rated. By default they are if the data has only one year."""
        if self.roster.counted is not None:  # scores without a past do not count
            return False
        years = self.roster.scores.year
        has_one_year = not (len(years) and np.ptp(years))
        return self.model.baseline == "teacher" or (self.model.baseline == "auto" and has_one_year)

    @property
    def shared_members(self) -> dict[str, Int[np.ndarray, " links"]]:
        """By the name of each shared part, its member for each of the teachers' links, or -1."""
        components = self.units.model.components
        return {part.name: part.part_of.member for part in components if part.part_of is not None}

    @property
    def persistence(self) -> Persistence:
        """The model of how a teacher's effect reaches later scores."""
        return find_persistence(self.model.persistence)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.units)

    @property
    def n_teachers(self) -> int:
        """The number of teachers, counted in each year and grade unless their effects recur."""
        by_stage: dict[int | None, list[np.ndarray]] = {}
        for term_units in self.units.by_term(TEACHER if self.structure.has_scores else "event"):
            if term_units.term.grouping == TEACHER:
                by_stage.setdefault(term_units.term.stage, []).append(term_units.keys)
        return sum(len(distinct(np.concatenate(keys))) for keys in by_stage.values())

    @cached_property
    def link_matrix(self) -> sparse.csr_array:
        return fitted_link_matrix(self.units)

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.structure, self.roster.tests, self.roster.options.slopes)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The variance parameters' names, in the users' word for those who are rated."""
        rated = self.roster.options.rated
        return [
            parameter._replace(component=rated) if parameter.component == TEACHER else parameter
            for parameter in name_parameters(self.structure, self.labels)
        ]

    def index_of(self, sides: Sequence[Side]) -> pd.Index:
        """Return a table's index for pairs of a subject and a stage, or for the stages alone."""
        if self.roster.tests.subjects is None:
            return pd.Index([stage for _, stage in sides])
        return pd.MultiIndex.from_tuples(sides, names=["subject", self.roster.tests.stage_word])

    def find(self, axis: str, wanted: Label) -> int:
        """Return the code of the "year", "grade" or "subject" that the user named."""
        return find_code(self.roster.tests, axis, wanted)


@dataclass
class FitRecord(ModelRecord):
    """All that is stored of a fit, with the model and the posterior that are rebuilt from it."""

    run: RunOptions
    estimates: Estimates
    warnings: list[Message]
    versions: dict[str, str]  # of the packages that made the fit
    plan: Plan | None = None  # None if a saved fit has none
    integrated: Integrated | None = None  # None for plug-in intervals
    uncertainties: dict[str, Uncertainty] = field(default_factory=dict)  # by kind of information
    summed: dict[str, Summed] = field(default_factory=dict)  # ratings and the like, once worked out
    progress: bool | None = field(default=None, compare=False)  # the fit's progress=; not stored

    def __getstate__(self) -> dict[str, object]:
        """Leave out all that can be rebuilt, since a device's arrays cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def posterior(self) -> Posterior:
        run = dataclasses.replace(self.run, solver=self.estimates.solver)
        make_engine = partial(_rebuild_engine, self.units, run, self.plan, self.estimates)
        return Posterior(self.units, self.estimates, self.integrated, make_engine)

    @cached_property
    def effects(self) -> Effects:
        return self.posterior.effects

    @property
    def engine(self) -> "Engine":
        return self.posterior.engine

    @cached_property
    def residual_cov(self) -> Float[np.ndarray, "measures measures"]:
        """The estimate of R. Entries that `Residual.defined` leaves out are arbitrary."""
        return self.structure.residual.covariance(self.estimates.theta)

    def uncertainty(self, information: str) -> Uncertainty:
        """Return the variance parameters' errors by this information. The first call is costly."""
        if information not in self.uncertainties:
            from jaxvam.inference.uncertainty import measure_uncertainty

            with show_phase("standard errors", self.progress):
                result = measure_uncertainty(self.engine, self.estimates, information)
            self.engine.require_solved()
            self.uncertainties[information] = self.uncertainties[result.information] = result
        return self.uncertainties[information]

    def refit(
        self, columns: Iterable[Float[np.ndarray, " scores"]], n: int, progress: bool | None
    ) -> Iterator[Refit]:
        """Fit the same model to each of `n` columns of other scores."""
        from jaxvam.inference.refitting import refit_all

        return refit_all(self.engine, self.estimates.theta, columns, n, progress)


def once_per_fit(function: Callable[[FitRecord], T]) -> Callable[[FitRecord], T]:
    """Decorate a function of a record, so that the record keeps its result. It is not saved."""

    @functools.wraps(function)
    def remembering(record: FitRecord) -> T:
        if function.__name__ not in vars(record):
            vars(record)[function.__name__] = function(record)
        return vars(record)[function.__name__]

    return remembering


def _rebuild_engine(
    units: Units, run: RunOptions, plan: Plan | None, estimates: Estimates
) -> "Engine":
    """Build an engine at these estimates, with what this machine has of a GPU and CHOLMOD."""
    from jaxvam.engine.engine import Engine  # a loaded fit's tables and report need no JAX
    from jaxvam.solvers.cholmod.host import has_cholmod

    solver = "dense" if run.solver == "cholmod" and not has_cholmod() else run.solver
    device = "cpu" if run.device == "cpu" else "auto"
    options = dataclasses.replace(run, solver=solver, device=device, method="accelerated")
    return Engine(build_design(units), options, plan).resting_at(estimates.given)
