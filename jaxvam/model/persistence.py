"""Persistence models: how a unit's latent vector reaches its students' scores.

A unit (a teacher, a school) has u ~ N(0, I) and effects Λu. A *channel* is one way in which a
link carries them to the scores: the score of year t gets reach[t] times the effect in row
effect[t]. A term has one channel for each year of contact and each random slope.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvam.model.blocks import Block, Layout, lag_between


class Reach(NamedTuple):
    """What one score receives: θ[multiplier] ** power (or 1) times row `effect` of Λu."""

    effect: int
    multiplier: int | None = None
    power: float = 1.0


class Channel(NamedTuple):
    year: int
    slope: int | None  # the covariate that multiplies the link's weight
    reach: tuple[Reach | None, ...]  # for each year's score


@dataclass(frozen=True)
class Term:
    """Units that share one covariance: a year's teachers, or all recurring teachers."""

    grouping: str
    persistence: str
    year: int | None  # None when the units recur
    lags: tuple[float, ...]  # the times since contact at which there is a score
    factor: Block  # rows: the effects by lag, then the slopes
    n_slopes: int
    multipliers: Block | None  # α, or decay's ρ
    channels: tuple[Channel, ...]

    @property
    def is_column(self) -> bool:
        """VP as one free column σ·(1, α...), which stays finite when σ goes to zero."""
        return self.factor.columns < self.factor.rows

    @property
    def n_lag_effects(self) -> int:
        """How many effects a unit has, slopes aside."""
        return self.factor.columns - self.n_slopes


def build_terms(
    layout: Layout,
    grouping: str,
    persistence: str,
    contact_years: list[int],
    times: tuple[float, ...],
    *,
    recurring: bool = False,
    n_slopes: int = 0,
) -> list[Term]:
    has_later_year = bool(contact_years) and contact_years[0] < len(times) - 1
    rate = layout.add("rate", 1) if persistence == "decay" and has_later_year else None
    terms = []
    for years in [contact_years] if recurring else [[year] for year in contact_years]:
        lags = sorted({lag_between(times, g, t) for g in years for t in range(g, len(times))})
        as_column = persistence == "VP" and not n_slopes
        n_effects = {"GP": len(lags), "rGP": min(2, len(lags))}.get(persistence, 1) + n_slopes
        factor = layout.add("factor", len(lags) if as_column else n_effects, n_effects)
        multipliers = rate
        if persistence == "VP" and n_slopes and len(lags) > 1:
            multipliers = layout.add("multiplier", len(lags) - 1)
        by_lag = {
            lag: _reach(persistence, step, lag, factor.rows - n_slopes, multipliers)
            for step, lag in enumerate(lags)
        }
        channels = []
        for g in years:
            reach = [
                by_lag[lag_between(times, g, t)] if t >= g else None for t in range(len(times))
            ]
            channels.append(Channel(g, None, tuple(reach)))
            # A slope persists as its intercept does. Under GP and rGP later effects are free
            # of the current one, so nothing carries the slope beyond the current year.
            for slope in range(n_slopes):
                row = factor.rows - n_slopes + slope
                carried = [r._replace(effect=row) if r and r.effect == 0 else None for r in reach]
                channels.append(Channel(g, slope, tuple(carried)))
        year = None if recurring else years[0]
        terms.append(
            Term(
                grouping, persistence, year, tuple(lags), factor, n_slopes, multipliers,
                tuple(channels),
            )
        )  # fmt: skip
    return terms


def _reach(
    persistence: str, step: int, lag: float, n_rows: int, multipliers: Block | None
) -> Reach | None:
    if step == 0:
        return Reach(0)
    if persistence == "ZP":
        return None
    if multipliers is None:
        return Reach(min(step, n_rows - 1))
    if persistence == "decay":
        return Reach(0, multipliers.start, lag)
    return Reach(0, multipliers.start + step - 1)
