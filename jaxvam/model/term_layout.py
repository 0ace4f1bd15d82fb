"""How a unit's latent vector reaches its students' scores, under any persistence model.

A *unit*, such as a teacher in one year, has a latent vector u ~ N(0, I), and its effects are Λu. A
*term* is a set of units that share Λ, the *factor* of their effects' covariance ΛΛ'. A *channel* is
one way in which a link carries those effects to the scores of its subject. A term has one for each
stage and subject in which its units meet students, and for each random slope.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvam.model.blocks import Block
from jaxvam.model.drift import Drift
from jaxvam.model.fading import NOW, Fading


class Effect(NamedTuple):
    """Names one of a unit's effects."""

    subject: int
    lag: float  # the time from the class to the scores that it acts on
    slope: int | None = None  # the covariate that it is the slope of


EVENT = Effect(-1, 0.0)  # the effect on the probit of `model.probit`


class Reach(NamedTuple):
    """What one score receives: θ[multiplier] ** power (or 1) times this row of Λu.

    A unit may have several independent *copies* of u. Here u then stands for the mixture of them
    that `Persistence.mixtures` gives for `mixture`; by default, for the first copy.
    """

    row: int
    multiplier: int | None = None
    power: float = 1.0
    mixture: Effect | None = None
    time: int = 0  # among `Drift.times`
    when: int = NOW  # among `Fading.weights`


class Channel(NamedTuple):
    """The links of one stage and subject, and what each stage's score receives through them."""

    stage: int
    subject: int
    slope: int | None  # the covariate that multiplies the link's share
    reach: tuple[Reach | None, ...]  # for each stage
    year: int | None = None  # of its links, if the term drifts
    # Unless it is `NOW`, its links are of earlier years and of the subject `source`. The stage and
    # the subject above are then those of the scores.
    when: int = NOW
    source: int | None = None


@dataclass(frozen=True, kw_only=True)
class TermLayout:
    """A term's parameters and channels. `terms.Term` adds its persistence model.

    A component has a term for each stage, or one if its units recur. Subjects that no unit
    combines, or that are taken as independent, have a term each.
    """

    title: str  # the name of its component, or of that component's lasting part
    owner: str  # the name of its component
    grouping: str
    stage: int | None  # None when the units recur
    factor: Block
    rows: tuple[Effect, ...]  # of the factor: by subject and lag, the slopes, and any `EVENT`
    effects: tuple[Effect, ...]  # those that a unit is reported by
    apart: frozenset[tuple[int, int]] = frozenset()  # pairs of rows that no unit shows together
    reach: tuple[tuple[Effect, Reach | None], ...] = ()  # by subject and lag
    channels: tuple[Channel, ...] = ()
    multipliers: tuple[tuple[int, Block], ...] = ()  # by subject: the blocks of its α or ρ
    mixers: tuple[tuple[int, Block], ...] = ()  # by subject: the blocks of its mixtures' weights
    part_of: str | None = None  # the title of the terms whose reported effects include its own
    is_baseline: bool = False  # see `Component`
    drift: Drift | None = None
    fading: Fading | None = None  # if some of its channels are from earlier years
    event_subjects: tuple[int, ...] = ()  # those whose links carry `EVENT`

    @property
    def is_lasting(self) -> bool:
        """Whether its units are the lasting parts of its component's members."""
        return self.part_of == self.owner

    @property
    def is_shared_part(self) -> bool:
        """Whether its effects are reported only within those of another component's units."""
        return self.part_of is not None and not self.is_lasting

    @property
    def listed_under(self) -> str:
        """The name under which its effects are listed; "event" if it has none on scores."""
        if not self.reach:
            return "event"
        return self.title if self.is_lasting else self.grouping

    @property
    def is_column(self) -> bool:
        """Whether the factor is the one column σ·(1, α...), which stays finite as σ vanishes."""
        return self.factor.columns < self.factor.rows

    @property
    def has_persistence(self) -> bool:
        """Whether it has an α or a ρ. V is linear in the other terms' parameters."""
        return self.is_column or bool(self.multipliers)

    @property
    def subjects(self) -> list[int]:
        return sorted({row.subject for row in self.rows if row != EVENT})

    @property
    def spelt_out(self) -> dict[Effect, Reach | None]:
        """The effect on each subject at each lag, whatever the model, and then the slopes."""
        slopes = {row: Reach(n) for n, row in enumerate(self.rows) if row.slope is not None}
        return dict(self.reach) | slopes

    def way_to(self, effect: Effect) -> Reach | None:
        """Return how the effect follows from the factor, or None if it is always zero."""
        return Reach(self.rows.index(EVENT)) if effect == EVENT else self.spelt_out[effect]

    def lags(self, subject: int) -> list[float]:
        return [target.lag for target, _ in self.reach if target.subject == subject]

    def stands_for(self, effect: Effect) -> list[Effect]:
        """Return the effects that equal this one. Under rGP, one serves all later years."""
        if not effect.lag:
            return [effect]
        return [target for target, way in self.reach if way == self.way_to(effect)]

    def first_row(self, subject: int) -> int:
        """Return the factor's row of the earliest effect that scores show in this subject."""
        return [row.subject for row in self.rows].index(subject)
