"""A whole model without its data: θ -> the loadings L of every channel, and R."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Numbers
from jaxvam.model.blocks import Block, Layout, lag_power
from jaxvam.model.persistence import Channel, Term, build_terms
from jaxvam.model.residual import Residual, build_residual
from jaxvam.options.fitting import ModelOptions


@dataclass(frozen=True)
class Structure:
    """Hashable, so that fits of one model share their compiled functions."""

    terms: tuple[Term, ...]
    residual: Residual
    blocks: tuple[Block, ...]
    reml: bool

    @property
    def n_years(self) -> int:
        return len(self.residual.times)

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    @property
    def n_free(self) -> int:
        return sum(block.n_free for block in self.blocks)

    @property
    def width(self) -> int:
        """The longest latent vector. Shorter ones are padded to it with zero loadings."""
        return max(term.factor.columns for term in self.terms)

    @cached_property
    def channels(self) -> list[tuple[Term, Channel]]:
        return [(term, channel) for term in self.terms for channel in term.channels]

    def loadings(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """L: channels by years by `width`. `xp` is numpy or jax.numpy."""
        entry, multiplier, powers = self._loading_index
        loadings = xp.where(entry >= 0, theta[entry.clip(0)], 0.0)
        if not powers:
            return loadings
        values: list = [lag_power(theta[index], power) for index, power in powers]
        return loadings * xp.stack([xp.ones(()), *values])[multiplier][:, :, None]

    @cached_property
    def _loading_index(self) -> tuple[np.ndarray, np.ndarray, list[tuple[int, float]]]:
        entry = np.full((len(self.channels), self.n_years, self.width), -1)
        multiplier = np.zeros(entry.shape[:2], int)
        powers: dict[tuple[int, float], int] = {}
        for c, (term, channel) in enumerate(self.channels):
            for t, reach in enumerate(channel.reach):
                if reach is None:
                    continue
                entry[c, t, : term.factor.columns] = term.factor.index[reach.effect]
                if reach.multiplier is not None:
                    key = (reach.multiplier, reach.power)
                    multiplier[c, t] = powers.setdefault(key, len(powers) + 1)
        return entry, multiplier, list(powers)


def build_structure(
    options: ModelOptions,
    times: tuple[float, ...],
    contact_years: Mapping[str, list[int]],
    n_slopes: int = 0,
) -> Structure:
    """`contact_years` gives the years with links, for "teacher" and for each grouping."""
    layout = Layout()
    terms = build_terms(
        layout, "teacher", options.persistence, contact_years["teacher"], times,
        recurring=options.recurring, n_slopes=n_slopes,
    )  # fmt: skip
    for grouping, persistence in options.groups.items():
        terms += build_terms(layout, grouping, persistence, contact_years[grouping], times)
    residual = build_residual(layout, options.residual, times)
    return Structure(tuple(terms), residual, tuple(layout.blocks), options.reml)
