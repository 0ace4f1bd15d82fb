"""Small *clusters* of units that the dense solver eliminates first.

No two clusters share a record, so their part of H is block diagonal. The units left over are the
dense *root*, and those of them that share a record with a cluster are its *border*. For example,
each of one year's teachers can be a cluster; where few students move, so can most of a school.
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
    borders: list[list[int]]
    root: list[int]
    size: int  # effects in the largest cluster
    border_size: int  # effects on the largest border
    root_size: int

    @property
    def n_border_entries(self) -> int:
        return len(self.members) * (self.border_size + self.size) ** 2

    @property
    def flops(self) -> float:
        """Return the work of one inversion. Moving a number to or from the root counts as 300."""
        return 1.5 * self.root_size**3 + self.n_border_entries * (4.0 * self.size + 300)


def find_clusters(pairs: Pairs) -> Clusters:
    """Grow clusters under each of `BOUNDS`, and return those that take the least work."""
    if len(pairs.row) == pairs.n_units:  # no two units meet, so each is a cluster
        alone = [[unit] for unit in range(pairs.n_units)]
        return Clusters(alone, [[]] * len(alone), [], pairs.width, 1, 0)
    graph = pairs.graph()
    degree = graph @ pairs.sizes
    # Units that remove many effects for a short border go first.
    order = np.argsort(degree / pairs.sizes**2, kind="stable")
    neighbours = [part.tolist() for part in np.split(graph.indices, graph.indptr[1:-1])]
    candidates = (
        _grow(order[degree[order] <= size + border].tolist(), neighbours, pairs, size, border)
        for size, border in BOUNDS
    )
    return min(candidates, key=lambda clusters: clusters.flops)


def _grow(
    order: list[int], neighbours: list[list[int]], pairs: Pairs, most_size: int, most_border: int
) -> Clusters:
    """Add each unit in turn, merging the clusters that it touches, if the bounds allow."""
    sizes = pairs.sizes.tolist()

    def n_effects(units: list[int] | set[int]) -> int:
        return sum(map(sizes.__getitem__, units))

    cluster_of: dict[int, int] = {}  # a cluster's key is the last unit to have joined it
    clusters: dict[int, tuple[list[int], set[int]]] = {}  # its members and its border
    for unit in order:
        touched = {cluster_of[other] for other in neighbours[unit] if other in cluster_of}
        members = [unit] + [member for key in touched for member in clusters[key][0]]
        if touched and n_effects(members) > most_size:
            continue
        border = set(neighbours[unit]).union(*(clusters[key][1] for key in touched))
        border.difference_update(members)
        if n_effects(border) > most_border:
            continue
        for key in touched:
            del clusters[key]
        clusters[unit] = (members, border)
        cluster_of.update(dict.fromkeys(members, unit))

    grown = list(clusters.values()) or [([], set())]
    root = [unit for unit in range(pairs.n_units) if unit not in cluster_of]
    return Clusters(
        members=[members for members, _ in grown],
        borders=[sorted(border) for _, border in grown],
        root=root,
        size=max(1, *(n_effects(members) for members, _ in grown)),
        border_size=max(1, *(n_effects(border) for _, border in grown)),
        root_size=n_effects(root),
    )
