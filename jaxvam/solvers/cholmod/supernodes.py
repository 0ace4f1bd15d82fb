"""The shape of the sparse Cholesky factor, found on the graph of units."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.model.pairs import Pairs

# In flops: visiting a supernode from Python, and copying one number of its front.
VISIT_COST, COPY_COST = 4e5, 100.0


@dataclass(frozen=True)
class Supernode:
    """Consecutive columns of the factor, held as one dense panel."""

    rows: Int[np.ndarray, " height"]  # its own columns, then the rows below them
    size: int
    parent: int  # -1 for a root
    in_parent: Int[np.ndarray, " below"]  # where the rows below lie among the parent's rows
    offset: int  # of its panel, stored by columns

    @property
    def height(self) -> int:
        return len(self.rows)


@dataclass
class _Group:
    units: list[int]
    size: int
    below: set[int]
    height_below: int
    cost: float
    children: list["_Group"]


@dataclass(frozen=True)
class Elimination:
    groups: list[_Group]  # children before parents
    flops: float  # of the factor and the selected inverse together
    n_entries: int  # of the panels
    complete: bool  # False if the analysis stopped at its budget: the figures are lower bounds


def _cost(size: int, below: int) -> float:
    flops = (size + below) ** 3 - below**3
    return flops + COPY_COST * (size + below) ** 2 + VISIT_COST


def eliminate(pairs: Pairs, order: Int[np.ndarray, " units"], most_flops: float) -> Elimination:
    """Symbolic factorisation, merging a child into its parent whenever that costs less."""
    rank = np.argsort(order)
    ends = rank[pairs.row[pairs.n_units :]], rank[pairs.column[pairs.n_units :]]
    edges = (np.ones(len(ends[0]), bool), (np.minimum(*ends), np.maximum(*ends)))
    later = sparse.csr_array(edges, shape=(pairs.n_units,) * 2)
    sizes, names = pairs.sizes[order].tolist(), order.tolist()
    starts, neighbours = later.indptr.tolist(), later.indices
    waiting: dict[int, list[_Group]] = {}
    roots: list[_Group] = []
    flops, n_entries = 0.0, 0
    for unit, size in enumerate(sizes):
        children = waiting.pop(unit, [])
        children.sort(key=attrgetter("height_below"), reverse=True)
        below = set(neighbours[starts[unit] : starts[unit + 1]].tolist())
        for child in children:
            below |= child.below
        below.discard(unit)
        height = sum(map(sizes.__getitem__, below))
        group = _Group([names[unit]], size, below, height, _cost(size, height), [])
        for child in children:
            if (merged := _cost(group.size + child.size, height)) <= group.cost + child.cost:
                child.units += group.units
                group.units, group.size, group.cost = child.units, group.size + child.size, merged
                group.children += child.children
                flops -= child.cost
                n_entries -= child.size * (child.size + child.height_below)
            else:
                group.children.append(child)
        flops += group.cost
        n_entries += group.size * (group.size + height)
        # The rows below will be eliminated as a dense block at best.
        if flops + height**3 > most_flops:
            return Elimination([], flops + height**3, n_entries + height**2, False)
        (waiting.setdefault(min(below), []) if below else roots).append(group)

    groups = []
    while roots:
        groups.append(roots.pop())
        roots += groups[-1].children
    for group in groups:
        group.below = {names[unit] for unit in group.below}
    return Elimination(groups[::-1], flops, n_entries, True)


def build_supernodes(pairs: Pairs, elimination: Elimination) -> tuple[np.ndarray, list[Supernode]]:
    """The order of the units that makes each group consecutive, and the groups in effects."""
    groups = elimination.groups
    order = np.array([unit for group in groups for unit in group.units])
    places = pairs.effect_places(order)
    number = np.full((pairs.n_units, pairs.width), -1)
    number.flat[places] = np.arange(len(places))
    rows = []
    for group in groups:
        effects = np.sort(number[[*group.units, *group.below]], axis=None)
        rows.append(effects[-(group.size + group.height_below) :])

    parents = {id(child): g for g, group in enumerate(groups) for child in group.children}
    nodes, offset = [], 0
    for group, own in zip(groups, rows, strict=True):
        parent = parents.get(id(group), -1)
        in_parent = np.searchsorted(rows[parent], own[group.size :])
        nodes.append(Supernode(own, group.size, parent, in_parent, offset))
        offset += group.size * len(own)
    return order, nodes
