"""What a fit finds: plain arrays, from which every table can be made without loading JAX."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvam.model.design import Design
from jaxvam.model.given import Given
from jaxvam.search.history import Row

INFORMATIONS = ("auto", "observed", "average")


@dataclass(frozen=True)
class Estimates:
    """A fit's results. The first six fields are those of `Given`, with β on the user's X."""

    theta: Float[np.ndarray, " theta"]
    beta: Float[np.ndarray, " fixed"]
    beta_cov: Float[np.ndarray, "fixed fixed"]
    mean: Float[np.ndarray, "units width"]
    unit_cov: Float[np.ndarray, "units width reach"]
    shift: Float[np.ndarray, "units width fixed"]
    confounded: Bool[np.ndarray, " parameters"]  # no data of this layout could identify these
    baseless: Bool[np.ndarray, " parameters"]  # these act only on a variance of zero
    ranks: list[int]  # of each covariance; then for each bounded parameter, 0 if at its bound
    loglik: float
    converged: bool
    remaining_gain: float  # what a Newton step from here promises
    solver: str
    monte_carlo_error: dict[str, float]  # empty for an exact solver
    history: list[Row]
    starts: list[tuple[float, int, bool]]  # each start's log-likelihood, steps and convergence

    @property
    def given(self) -> Given:
        return Given._make(getattr(self, name) for name in Given._fields)


@dataclass(frozen=True)
class Integrated:
    """β and the effects with θ integrated out, each as a mean, a deviation and two 95% limits."""

    thetas: Float[np.ndarray, "draws theta"]
    fixed: Float[np.ndarray, "4 fixed"]
    effects: Float[np.ndarray, "4 effects"]  # in the order of `Effects`
    tail_error: float  # see `Mixture.tail_error`
    n_mixed: int | None = None  # how many of the first draws were used, if not all


class Sums(NamedTuple):
    """Weighted sums of effects and of β, to ask a `Posterior` about. Each row is one sum."""

    effects: sparse.csr_array  # the weights of `Effects`
    fixed: Float[np.ndarray, "n fixed"] | None = None
    unseen: sparse.csr_array | None = None  # the variance's weights of `Effects.new_variances`
    # Weights of u itself. They hold only at the estimated θ, so such sums are not integrated.
    latent: sparse.csr_array | None = None

    def take(self, rows: Bool[np.ndarray, " n"]) -> "Sums":
        return Sums._make(None if weights is None else weights[rows] for weights in self)


@dataclass(frozen=True)
class Summed:
    """The posterior of some `Sums`."""

    estimate: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    integrated: Float[np.ndarray, "4 n"] | None  # see `Integrated`
    error: float  # the share by which CG's worst standard error may be off

    def times(self, factor: Float[np.ndarray, " n"]) -> "Summed":
        """Return the sums in other units, each multiplied by its positive factor."""
        integrated = None if self.integrated is None else self.integrated * factor
        return Summed(self.estimate * factor, self.variance * factor**2, integrated, self.error)


@dataclass(frozen=True)
class Refit:
    """The estimates for one column of other scores."""

    loglik: float
    n_iter: int
    failure: str  # empty if it converged
    theta: Float[np.ndarray, " theta"]
    beta: Float[np.ndarray, " fixed"]
    beta_variance: Float[np.ndarray, " fixed"]
    effects: Float[np.ndarray, "2 effects"]  # see `Effects.moments`

    @classmethod
    def failed(cls, design: Design, failure: str) -> "Refit":
        """Return a refit whose estimates are all NaN, with the reason."""
        n_effects = sum(len(m.keys) * len(m.term.effects) for m in design.units.by_term())
        shapes = (design.structure.size, design.n_fixed, design.n_fixed, (2, n_effects))
        return cls(np.nan, 0, failure, *(np.full(shape, np.nan) for shape in shapes))


class Collapse(NamedTuple):
    """A fit's failure by a singular R: the measures (rows of R) involved, and the likely cause."""

    measures: list[int]
    n_scores: list[int]  # of each measure
    n_shared: int  # records that have them all
    # "errors": the scores have stated errors, which leave R nothing; "copied": one measure follows
    # from the others; "thin": one has few scores; "apart": few records have all the measures;
    # "fitted": none of those, so the effects are taken to fit the scores exactly.
    cause: str


class Doubts(NamedTuple):
    """What the warnings need beyond the estimates. It is not stored."""

    stalled: bool
    collapse: Collapse | None  # at the estimates
    collapse_elsewhere: Collapse | None  # where another start led
    overstated: list[int]  # measures whose measurement errors are too large for the data
    unbounded: Bool[np.ndarray, " parameters"]  # each α or ρ whose interval reaches infinity
    is_unsettled: bool  # whether the search for a higher maximum ran out of starts
    apart: float  # how far below the highest some start's maximum lies, at least
    worst_solve_error: float  # see `Solution.solve_error`


@dataclass(frozen=True)
class Uncertainty:
    """The sampling errors of the variance parameters, and of what depends on them.

    Each estimate's error is its row here times one vector of independent standard normals.
    A row is NaN where the data does not identify the estimate, or the point is no maximum.
    """

    information: str  # "observed" or "average"
    is_maximum: bool
    parameters: Float[np.ndarray, "parameters errors"]
    correlations: Float[np.ndarray, "parameters errors"]
    shares: Float[np.ndarray, "channels measures errors"]
    beta: Float[np.ndarray, "fixed errors"]  # the part of β̂'s error that is due to θ̂
