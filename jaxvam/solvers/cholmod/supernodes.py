"""The shape of H's sparse Cholesky factor, found on the graph of units.

A *supernode* is a run of the factor's columns that have the same nonzero rows below them. It is
held as one dense *panel*. Its parent is the supernode that has the first of those rows as a column.
"""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.model.pairs import Pairs

VISIT_COST = 4e5  # of visiting a supernode from Python, in flops
COPY_COST = 100.0  # of copying one number of the square matrix on its rows


@dataclass(frozen=True)
class Supernode:
    rows: Int[np.ndarray, " height"]  # its own columns, then the rows below them
    size: int  # the number of its columns
    parent: int  # -1 for a root
    in_parent: Int[np.ndarray, " below"]  # where the rows below lie among the parent's rows
    offset: int  # of its panel, which is stored by columns

    @property
    def height(self) -> int:
        return len(self.rows)


@dataclass
class _Group:
    """The units of a future supernode. Sizes count effects."""

    units: list[int]
    size: int
    below: set[int]  # the units of the nonzero rows below
    size_below: int
    children: list["_Group"]

    @property
    def n_entries(self) -> int:
        return self.size * (self.size + self.size_below)


@dataclass(frozen=True)
class Elimination:
    groups: list[_Group]  # children before parents
    flops: float  # of the factor and the selected inverse together
    n_entries: int  # of the panels
    complete: bool  # False if the analysis stopped at its budget: the figures are lower bounds


def _cost(size: int, size_below: int) -> float:
    height = size + size_below
    return height**3 - size_below**3 + COPY_COST * height**2 + VISIT_COST


def eliminate(pairs: Pairs, order: Int[np.ndarray, " units"], most_flops: float) -> Elimination:
    """Factor H symbolically in this order of units, giving up if it would exceed `most_flops`.

    Each unit begins a group, and absorbs a child's group whenever one panel costs less than two.
    """
    rank = np.argsort(order)  # until the end, a unit below is known by its rank
    ends = rank[pairs.row[pairs.n_units :]], rank[pairs.column[pairs.n_units :]]
    edges = (np.ones(len(ends[0]), bool), (np.minimum(*ends), np.maximum(*ends)))
    later = sparse.csr_array(edges, shape=(pairs.n_units,) * 2)
    starts = later.indptr.tolist()
    units, sizes = order.tolist(), pairs.sizes[order].tolist()
    waiting: dict[int, list[_Group]] = {}  # by their parent's rank
    roots: list[_Group] = []
    flops, n_entries = 0.0, 0
    for k, size in enumerate(sizes):
        children = sorted(waiting.pop(k, []), key=attrgetter("size_below"), reverse=True)
        below = set(later.indices[starts[k] : starts[k + 1]].tolist())
        for child in children:
            below |= child.below
        below.discard(k)
        size_below = sum(map(sizes.__getitem__, below))
        group = _Group([units[k]], size, below, size_below, [])
        cost = _cost(size, size_below)
        for child in children:
            child_cost = _cost(child.size, child.size_below)
            merged_cost = _cost(group.size + child.size, size_below)
            if merged_cost > cost + child_cost:
                group.children.append(child)
                continue
            child.units += group.units  # in place, as the child's list may be long
            group.units = child.units
            group.size += child.size
            group.children += child.children
            cost = merged_cost
            flops -= child_cost
            n_entries -= child.n_entries
        flops += cost
        n_entries += group.n_entries
        # The rows below will be eliminated as a dense block at best.
        if flops + size_below**3 > most_flops:
            return Elimination([], flops + size_below**3, n_entries + size_below**2, False)
        (waiting.setdefault(min(below), []) if below else roots).append(group)

    groups = []
    while roots:
        group = roots.pop()
        group.below = {units[k] for k in group.below}
        groups.append(group)
        roots += group.children
    return Elimination(groups[::-1], flops, n_entries, True)


def build_supernodes(pairs: Pairs, elimination: Elimination) -> tuple[np.ndarray, list[Supernode]]:
    """Return the order of units that makes each group consecutive, and the groups as supernodes."""
    groups = elimination.groups
    order = np.array([unit for group in groups for unit in group.units])
    effect_rows = np.full((pairs.n_units, pairs.width), -1)
    effect_rows.flat[pairs.effect_places(order)] = np.arange(pairs.n_effects)
    group_rows = []
    for group in groups:
        rows = np.sort(effect_rows[[*group.units, *group.below]], axis=None)
        group_rows.append(rows[rows >= 0])

    parents = {id(child): n for n, group in enumerate(groups) for child in group.children}
    nodes = []
    offset = 0
    for group, rows in zip(groups, group_rows, strict=True):
        parent = parents.get(id(group), -1)
        in_parent = np.searchsorted(group_rows[parent], rows[group.size :])
        nodes.append(Supernode(rows, group.size, parent, in_parent, offset))
        offset += group.n_entries
    return order, nodes
