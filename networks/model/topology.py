"""Which way is upstream, and which transformers the homes hang from."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from networks.arrays import Bools, Floats, Ints

_HOP_M = 1e-3
_TRANSFORMER_M = 1e7  # Longer than any line, so that no way leads back up through a transformer.


def tree(
    buses: int, ends: Ints, length_m: Floats, transforms: Bools, sources: Ints
) -> tuple[Ints, Floats, Floats]:
    """The shortest ways from the sources.

    Args:
        ends: The buses of each branch, shape (branch, 2).
        length_m: Shape (branch,).
        transforms: Whether each branch changes the nominal voltage.

    Returns:
        Each bus's parent (−1 for none), its distance in m, and a depth that rises downstream.
    """
    cost = length_m + _HOP_M + _TRANSFORMER_M * transforms
    by_cost = np.argsort(cost, kind="stable")
    pairs, first = np.unique(np.sort(ends[by_cost], axis=1), axis=0, return_index=True)
    branch = by_cost[first]
    graph = sparse.csr_array((cost[branch], pairs.T.astype(np.int32)), shape=(buses, buses))
    depth, parent, _ = dijkstra(
        graph, directed=False, indices=sources, min_only=True, return_predecessors=True
    )
    lengths = dict(zip(map(tuple, pairs.tolist()), length_m[branch], strict=True))
    distance_m = np.zeros(buses)
    for bus in np.argsort(depth, kind="stable"):
        if (above := parent[bus]) >= 0:
            distance_m[bus] = distance_m[above] + lengths[min(bus, above), max(bus, above)]
    return np.maximum(parent, -1).astype(np.intp), distance_m, depth


def zones(count: int, ends: Ints) -> Ints:
    """A label from 0 for each bus or node, shared by those that `ends`, shape (branch, 2), join."""
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])
