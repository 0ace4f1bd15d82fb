"""A whole model without its data: the function from θ to the loadings L of every channel, and R."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Numbers
from jaxvam.errors import DataError
from jaxvam.model.blocks import Block, ThetaBlocks
from jaxvam.model.drift import Drift
from jaxvam.model.fading import LAST_TESTED, NOW, Fading
from jaxvam.model.probit import Probit, build_probit
from jaxvam.model.records import Records
from jaxvam.model.residual.base import Residual
from jaxvam.model.residual.unscored import Unscored
from jaxvam.model.specification import MixedModel
from jaxvam.model.term_builder import TermBuilder, with_earlier_channels
from jaxvam.model.term_layout import Channel
from jaxvam.model.terms import Loadings, Term
from jaxvam.model.timetable import Timetable


@dataclass(frozen=True)
class Structure:
    """The terms and parameters of a model. Fits with equal structures share compiled programs.

    A unit's reported effect may be a sum of *parts*: its own, and those of its *parents*, such as
    its teacher's lasting part and its school's part. Each parent is a unit of another term.
    """

    terms: tuple[Term, ...]
    residual: Residual
    blocks: tuple[Block, ...]
    reml: bool
    probit: Probit | None = None

    @property
    def has_scores(self) -> bool:
        return bool(self.timetable.measures)

    @property
    def timetable(self) -> Timetable:
        return self.residual.timetable

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.blocks[-1].stop

    @property
    def n_free(self) -> int:
        """The number of free parameters that θ stands for, the `absent` ones included."""
        return sum(block.n_free for block in self.blocks)

    @cached_property
    def absent(self) -> Bool[np.ndarray, " free"]:
        """Which covariances and rates θ holds, although the data's layout can never show them."""
        apart: dict[Block | None, frozenset] = {term.factor: term.apart for term in self.terms}
        apart[self.residual.student] = self.residual.student_apart
        used = {way.multiplier for term in self.terms for _, way in term.reach if way}
        return np.array(
            [
                pair in apart.get(block, ()) or (block.kind == "rate" and block.start not in used)
                for block in self.blocks
                for pair in zip(*np.tril_indices(block.rows, m=block.columns), strict=True)
            ]
        )

    @property
    def width(self) -> int:
        """The longest latent vector. Shorter ones are padded to it with zero loadings."""
        return max(term.size for term in self.terms)

    @cached_property
    def channels(self) -> list[tuple[Term, Channel]]:
        return [(term, channel) for term in self.terms for channel in term.channels]

    @cached_property
    def parent_parts(self) -> list[str]:
        """The titles of the terms whose units are parents, in the order of the terms."""
        return list(dict.fromkeys(term.title for term in self.terms if term.part_of))

    @cached_property
    def related_parts(self) -> list[tuple[int, int]]:
        """The pairs of a unit's parts whose covariance an E-step keeps. Its own part is 0."""
        return list(itertools.combinations(range(1 + len(self.parent_parts)), 2))

    def parents_of(self, term: Term) -> list[Term | None]:
        """Return the term that holds each of `parent_parts` of these units' effects, or None."""
        parents = [
            other
            for other in self.terms
            if other.part_of == term.title and set(other.subjects) & set(term.subjects)
        ]
        return [
            next((parent for parent in parents if parent.title == title), None)
            for title in self.parent_parts
        ]

    @property
    def fading(self) -> Fading | None:
        return next((term.fading for term in self.terms if term.fading), None)

    @property
    def drift(self) -> Drift | None:
        return next((term.drift for term in self.terms if term.drift), None)

    @property
    def has_baseline(self) -> bool:
        return any(term.is_baseline for term in self.terms)

    @cached_property
    def reaches(self) -> Bool[np.ndarray, "channels measures"]:
        """Which channels reach each measure of a typical student.

        That student has slope covariates of zero, was tested last year, and is in a baseline class
        only where there is no other.
        """
        usual = {
            (term.grouping, channel.stage, channel.subject)
            for term, channel in self.channels
            if not (term.is_baseline or term.is_lasting)
        }
        # A student meets just one of the channels that differ only in their year or their term.
        last = {(t.title, c.stage, c.subject, c.when, c.slope): c for t, c in self.channels}
        is_typical = [
            channel is last.get((term.title, channel.stage, channel.subject, channel.when, None))
            and channel.when in (NOW, LAST_TESTED)
            and not (term.is_baseline and (term.grouping, channel.stage, channel.subject) in usual)
            for term, channel in self.channels
        ]
        subjects = np.array([channel.subject for _, channel in self.channels], int)
        return np.array(is_typical, bool)[:, None] & (subjects[:, None] == self.timetable.subjects)

    def student_variance(self, theta: Float[np.ndarray, " theta"]) -> float:
        """Return the variance of the student's part of the probit."""
        assert self.probit is not None
        return float(self.probit.student_part(self.residual, theta)[1])

    def loadings(self, theta: Float[Numbers, " theta"], xp: ModuleType = np) -> Numbers:
        """Return L, as channels by stages by `width`. `xp` is numpy or jax.numpy."""
        return self._loadings.at(theta, xp).reshape(-1, len(self.timetable.times), self.width)

    @cached_property
    def _loadings(self) -> Loadings:
        ways = [(term, way) for term, channel in self.channels for way in channel.reach]
        return Loadings(ways, self.width)

    @cached_property
    def bounded(self) -> Int[np.ndarray, " bounded"]:
        """The entries of θ that stand for a parameter with a bound. See `Block`."""
        blocks = [block for block in self.blocks if block.kind == "bounded"]
        return np.array([entry for block in blocks for entry in block.index.flat], int)

    def nearest_bounds(self, theta: Float[np.ndarray, " theta"]) -> Float[np.ndarray, " bounded"]:
        """Return, for each of the `bounded` entries of θ, the nearest value that is a bound."""
        parts = (block.nearest_bounds(theta) for block in self.blocks if block.kind == "bounded")
        return np.concatenate([np.zeros(0), *parts])


def build_structure(model: MixedModel, records: Records) -> Structure:
    """Build the terms and lay out θ: each component's parameters, the fading, the probit, R."""
    layout, timetable = ThetaBlocks(), records.timetable
    terms = [
        term
        for component in model.components
        for term in TermBuilder(model, component, records, layout).build()
    ]
    if timetable.measures:
        _require_reached_scores(model, terms)
    earlier = {c.name: c.earlier for c in model.components if c.earlier and len(c.earlier.row)}
    if earlier:
        fading = layout.append(Fading("bounded", layout.size, 1))
        terms = [
            with_earlier_channels(term, earlier[term.owner], fading)
            if term.owner in earlier
            else term
            for term in terms
        ]
    probit = None if model.events is None else build_probit(model.events, records, layout)
    residual_model = model.residual if timetable.measures else Unscored
    if timetable.span < residual_model.fewest_years:
        raise DataError(
            f"residual={residual_model.name!r} needs at least {residual_model.fewest_years} years, "
            f"and the data has {timetable.span}. Use residual='unstructured'.",
            code="unsuitable-model",
        )
    residual = residual_model.build(layout, timetable)
    return Structure(tuple(terms), residual, tuple(layout.blocks), model.reml, probit)


def _require_reached_scores(model: MixedModel, terms: list[Term]) -> None:
    reaching = {term.grouping for term in terms if term.reach}
    for component in model.components:
        if component.grouping not in reaching:
            raise DataError(
                f"No score follows a link to a {component.grouping} under "
                f"persistence={component.persistence.name!r}. Check that the links and the scores "
                "are of the same students, years and subjects.",
                code="bad-links",
            )
