"""The linear screen of some placements: where their peaks are, and which steps come near them."""

from collections.abc import Sequence

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.drive import left_alone
from networks.batch.lanes import LANES, workspace
from networks.batch.network import Network, reduce_network
from networks.feeder import Feeder
from networks.flow import Power
from networks.inverters import InverterSettings
from networks.pool import Placement, Pool
from networks.screening import scan
from networks.screening.households import to_households
from networks.screening.watchlist import make_watchlist

# A line whose estimate stays below this share of its rating is safe: to overload it the voltage
# would have to fall so far that the step is solved anyway, as a stressed one. The estimate leaves
# out the reactive power of Volt/Var, which can add a quarter to an inverter's current.
_REACH, _REACH_WITH_VOLT_VAR = 0.75, 0.55


class Screen:
    """Scans the year once when made. Estimates are in the kVA and amperes of a `Flow`.

    Attributes:
        watchlist: What is estimated.
        case_start: Each placement's first case, shape (placement + 1,).
        peak: Zero for a line that is safe, shape (case, watch, direction).
        peak_step: Shape (case, watch, direction).
        stressed: Steps that may have no solution in some case, shape (placement, step).
    """

    def __init__(
        self,
        feeder: Feeder,
        inverters: InverterSettings,
        pool: Pool,
        placements: Sequence[Placement],
    ) -> None:
        network = reduce_network(feeder, ())
        own, own_kva = _own_at_no_load(feeder, network, pool)
        largest_kva = np.append(
            np.max([pool.largest_kva(one.demand_scale)[one.trace] for one in placements], axis=0),
            np.hypot(*own_kva).max(axis=1),
        )
        reach = _REACH_WITH_VOLT_VAR if inverters.volt_var else _REACH
        columns = np.append(feeder.homes, own)
        self.watchlist = watchlist = make_watchlist(feeder, network, columns, largest_kva, reach)
        limit_kw = np.inf if inverters.export_limit_kw is None else inverters.export_limit_kw
        self._homes = to_households(pool, placements, own_kva, limit_kw)
        self.case_start = self._homes.case_start
        program = watchlist.estimator.program
        self._scratch = scan.Scratch(
            workspace(program.inputs + len(program.scaled), 2),
            workspace(network.iterated, 2),
            *workspace(2, len(columns), 2),
            workspace(len(columns)),
        )

        blocks = -(-pool.steps // LANES)
        shape = (self.case_start[-1], len(watchlist.unit), 2)
        rating = ((watchlist.rating / watchlist.unit) ** 2).astype(np.float32)
        records = scan.Records(
            peak=np.zeros(shape, np.float32),
            step=np.zeros(shape, np.int32),
            trigger=np.full(shape, reach**2 * rating[:, None], np.float32),
            least=reach**2 * rating,
            rating=rating,
            nearness=np.full((len(placements), blocks), scan.NEAR**2, np.float32),
            stressed=np.zeros((len(placements), pool.steps), dtype=np.bool_),
        )
        voltages = scan.Voltages(network.program, network.iterated, network.legs, watchlist.to_legs)
        groups = _scattered(-(-blocks // scan.GROUP))
        scan.find_peaks(self._homes, watchlist.estimator, voltages, groups, self._scratch, records)
        self.peak = np.sqrt(records.peak) * watchlist.unit[:, None].astype(np.float32)
        self.peak_step, self.stressed = records.step, records.stressed
        self._nearness = np.sqrt(records.nearness)

    def above(self, threshold: Floats) -> Bools:
        """The steps at which an estimate passes its threshold, shape (case, step).

        Args:
            threshold: Infinite where nothing is sought, shape (case, watch, direction).
        """
        watchlist = self.watchlist
        level = np.maximum(np.maximum(self.peak[..., 0], self.peak[..., 1]), watchlist.rating)
        share = (threshold / np.maximum(level, 1e-9)[..., None]).min(axis=(1, 2))
        visit = self._nearness >= np.minimum.reduceat(share, self.case_start[:-1])[:, None]
        squared = ((threshold / watchlist.unit[:, None]) ** 2).astype(np.float32)
        marks = np.zeros((len(threshold), self.stressed.shape[1]), dtype=np.bool_)
        scan.find_above(self._homes, watchlist.estimator, squared, visit, self._scratch, marks)
        return marks

    def estimate(self, power: Power, steps: Ints) -> Floats:
        """The estimates for the homes' powers at those steps, negative in export, (watch, step)."""
        count = len(steps)
        if count < LANES:
            padded = np.arange(LANES) % count
            power, steps = power.at(padded), steps[padded]
        own_kva = self._homes.own_kva
        if own_kva.shape[2] == self.stressed.shape[1]:
            own_kva = np.ascontiguousarray(own_kva[:, :, steps])
        arrays = tuple(np.ascontiguousarray(one) for one in (power.kw, power.kvar, power.pv_kw))
        unit, limit_kw = self.watchlist.unit, self._homes.export_limit_kw
        signed = np.zeros((len(unit), len(steps)), np.float32)
        scan.estimate(self.watchlist.estimator, arrays, own_kva, limit_kw, self._scratch, signed)
        return signed[:, :count] * unit[:, None].astype(np.float32)


def _own_at_no_load(feeder: Feeder, network: Network, pool: Pool) -> tuple[Ints, Floats]:
    """The loads and generators that are not homes, and their powers at no-load voltage."""
    hours = np.arange(pool.steps) * pool.step_hours
    own, own_kva, model = left_alone(feeder, feeder.homes, hours, pool.step_hours)
    first = network.legs.start[own]
    ratio = np.abs(network.legs.no_load[first]) * network.legs.per_nominal[first]
    z, i, p, exponent = model.T
    own_kva *= (z * ratio**2 + i * ratio + p * ratio**exponent)[..., None]
    return own, own_kva


def _scattered(count: int) -> Ints:
    """An order that samples every season early, so that few later blocks come near a record."""
    return np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)
