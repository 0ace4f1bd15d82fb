"""Small clusters of units that share no student with each other, to eliminate first.

A year's teachers are such a set, one to a cluster. Where few students change school, so are
most of each school's teachers together. What is left over is the dense *root*.
"""

from dataclasses import dataclass

import numpy as np

from jaxvam.model.pairs import Pairs

# (most effects in a cluster, most effects on its border). Clusters are padded to one shape, so
# which bounds are best depends on the data.
BOUNDS = ((1, 400), (24, 100), (48, 160))


@dataclass(frozen=True)
class Clusters:
    members: list[list[int]]
    borders: list[list[int]]  # the root's units that each cluster touches
    root: list[int]
    size: int  # effects in the largest cluster
    border_size: int
    root_size: int

    @property
    def n_border_entries(self) -> int:
        return len(self.members) * (self.border_size + self.size) ** 2

    @property
    def flops(self) -> float:
        """Of one inversion; moving a number to or from the root counts as 300."""
        return 1.5 * self.root_size**3 + self.n_border_entries * (4.0 * self.size + 300)


def find_clusters(pairs: Pairs) -> Clusters:
    graph = pairs.graph()
    degree = graph @ pairs.sizes
    # Units that remove many effects for a short border go first.
    order = np.argsort(degree / pairs.sizes**2, kind="stable")
    neighbours = [part.tolist() for part in np.split(graph.indices, graph.indptr[1:-1])]
    tried = (
        _grow(order[degree[order] <= size + border].tolist(), neighbours, pairs, size, border)
        for size, border in BOUNDS
    )
    return min(tried, key=lambda clusters: clusters.flops)


def _grow(
    order: list[int], neighbours: list[list[int]], pairs: Pairs, most: int, most_border: int
) -> Clusters:
    """Add each unit in turn, merging the clusters that it touches, if the bounds allow."""
    sizes = pairs.sizes.tolist()

    def effects(units: list[int] | set[int]) -> int:
        return sum(map(sizes.__getitem__, units))

    home: dict[int, int] = {}
    clusters: dict[int, tuple[list[int], set[int]]] = {}
    for unit in order:
        touched = {home[other] for other in neighbours[unit] if other in home}
        members = [unit] + [member for name in touched for member in clusters[name][0]]
        if touched and effects(members) > most:
            continue
        border = set(neighbours[unit]).union(*(clusters[name][1] for name in touched))
        border.difference_update(members)
        if effects(border) > most_border:
            continue
        for name in touched:
            del clusters[name]
        clusters[unit] = (members, border)
        home.update(dict.fromkeys(members, unit))

    found = list(clusters.values()) or [([], set())]
    root = [unit for unit in range(pairs.n_units) if unit not in home]
    return Clusters(
        members=[members for members, _ in found],
        borders=[sorted(border) for _, border in found],
        root=root,
        size=max(1, *(effects(members) for members, _ in found)),
        border_size=max(1, *(effects(border) for _, border in found)),
        root_size=effects(root),
    )
