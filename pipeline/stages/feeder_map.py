"""Where a feeder's parts go on the page, from its coordinates or else from its topology."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from networks import Feeder


def has_coordinates(feeder: Feeder) -> bool:
    """Whether enough buses have places of their own to draw the feeder by."""
    is_known = np.isfinite(feeder.buses.xy).all(axis=1)
    return bool(is_known.mean() >= 0.5 and np.ptp(feeder.buses.xy[is_known], axis=0).any())


def bus_places(feeder: Feeder) -> NDArray[np.float64]:
    """Every bus's place, shape (bus, 2)."""
    buses = feeder.buses
    count = len(buses)
    # Sources hang from one extra bus, which makes a single tree.
    parent = np.append(np.where(buses.parent < 0, count, buses.parent), count)
    tree = coo_array((np.ones(count + 1), (parent, np.arange(count + 1))))
    outward = breadth_first_order(tree.tocsr(), count, return_predecessors=False)[1:]
    if not has_coordinates(feeder):
        distance_m = np.append(buses.distance_m, 0.0)
        return _equal_angles(parent, outward, distance_m - distance_m[parent])[:count]
    is_known = np.asarray(np.isfinite(buses.xy).all(axis=1))
    place = np.vstack([buses.xy, buses.xy[outward[is_known[outward]][0]]], dtype=np.float64)
    for bus in outward[~is_known[outward]]:
        place[bus] = place[parent[bus]]
    return place[:count]


def map_tables(feeder: Feeder) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Tables of the lines, the homes and the transformers, each with its place on the map."""
    place, lines, transformers = bus_places(feeder), feeder.lines, feeder.transformers
    ends = dict(zip(("x0", "y0", "x1", "y1"), place[lines.buses].reshape(-1, 4).T, strict=True))
    home_bus = feeder.loads.bus[feeder.homes]
    return (
        pd.DataFrame(
            {
                "line": lines.names,
                "length_m": lines.length_m,
                "rating_a": np.where(np.isfinite(lines.rating_a), lines.rating_a, np.nan),
                "rating_source": lines.rating_source,
                **ends,
            }
        ),
        pd.DataFrame(
            {
                "home": [feeder.loads.names[home] for home in feeder.homes],
                "distance_m": feeder.buses.distance_m[home_bus],
                "x": place[home_bus, 0],
                "y": place[home_bus, 1],
            }
        ),
        pd.DataFrame(
            {
                "transformer": transformers.names,
                "rating_kva": transformers.rating_kva,
                "x": place[transformers.buses[:, 1], 0],
                "y": place[transformers.buses[:, 1], 1],
            }
        ),
    )


def _equal_angles(
    parent: NDArray[np.intp], outward: NDArray[np.intp], length_m: NDArray[np.floating]
) -> NDArray[np.float64]:
    """Felsenstein's layout: branches are to scale, and a subtree's wedge follows its leaves."""
    leaves = np.zeros(len(parent))
    for bus in outward[::-1]:
        leaves[bus] = max(leaves[bus], 1)
        leaves[parent[bus]] += leaves[bus]
    wedge = 2 * np.pi * leaves / leaves[-1]
    free_angle = np.full(len(parent), -np.pi)
    place = np.zeros(len(parent), complex)
    for bus in outward:
        free_angle[bus] = free_angle[parent[bus]]
        free_angle[parent[bus]] += wedge[bus]
        direction = np.exp(1j * (free_angle[bus] + wedge[bus] / 2))
        place[bus] = place[parent[bus]] + length_m[bus] * direction
    return np.column_stack([place.real, place.imag])
