"""A pool in 16-bit integers, block after block, which a scan reads several times as fast.

Block b starts at step b × `LANES`, but the last is moved back to end with the year.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from networks.arrays import Floats, Ints
from networks.batch.lanes import LANES, workspace
from networks.pool import Pool

DEMAND, PV, FIRST_LEVEL = 0, 1, 2
_FULL_SCALE = 32_000
_TRACES_AT_ONCE = 8


class PackedPool(NamedTuple):
    """The parts are demand, PV, and the battery at each level.

    Attributes:
        counts: Shape (block, trace, part, lane).
        kw_per_count: Shape (trace,).
        steps: The pool's.
    """

    counts: Ints
    kw_per_count: Floats
    steps: int


_PACKED: WeakKeyDictionary[Pool, PackedPool] = WeakKeyDictionary()


def packed(pool: Pool) -> PackedPool:
    """The packed copy of a pool of `LANES` or more steps, which is kept for as long as the pool."""
    if pool not in _PACKED:
        _PACKED[pool] = _pack(pool)
    return _PACKED[pool]


def _pack(pool: Pool) -> PackedPool:
    traces, parts = len(pool.demand_kw), FIRST_LEVEL + len(pool.demand_levels)
    whole = pool.steps // LANES
    counts = workspace(-(-pool.steps // LANES), traces, parts, dtype=np.int16)
    kw_per_count = np.empty(traces, np.float32)
    for first in range(0, traces, _TRACES_AT_ONCE):
        rows = slice(first, first + _TRACES_AT_ONCE)
        kw = np.stack([pool.demand_kw[rows], pool.pv_kw[rows], *pool.battery_kw[:, rows]], axis=1)
        kw_per_count[rows] = np.maximum(np.abs(kw).max(axis=(1, 2)), 1e-6) / _FULL_SCALE
        kw /= kw_per_count[rows, None, None]
        kw[:, PV] = np.ceil(kw[:, PV])  # The faintest sun still wakes an inverter.
        rounded = np.rint(kw, out=kw).astype(np.int16)
        blocks = rounded[..., : whole * LANES].reshape(-1, parts, whole, LANES)
        counts[:whole, rows] = np.moveaxis(blocks, 2, 0)
        counts[-1, rows] = rounded[..., -LANES:]
    return PackedPool(counts, kw_per_count, pool.steps)
