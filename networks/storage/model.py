"""The linearised branch-flow model of a radial feeder, phase by phase.

As in Baran and Wu's, each load draws its current at the no-load voltage, so flows add up along the
tree, voltages are linear in the powers and losses are quadratic. The coefficients come from the
feeder's admittances, which keeps the coupling between phases, neutrals and transformers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from networks.arrays import Complexes, Floats, Ints
from networks.errors import FeederError
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.model.flow import Power
from networks.model.inverters import reference_scale
from networks.model.loads import Legs, Loads
from networks.storage.sites import connect_batteries, require_radial

_COLUMNS_A_SOLVE = 64
_STEPS_A_PRODUCT = 2048


@dataclass(frozen=True, eq=False)
class BranchFlow:
    """A feeder's losses and voltages as functions of its powers, and of batteries at some sites.

    Batteries that charge at `p` kW add `2 slope·p + p·resistance·p` kW of losses, and lower the
    voltages by `drop_v @ p`. A device is a load or a generator, and a leg is one of a home's.

    Attributes:
        buses: Each site's bus, shape (site,).
        resistance: kW lost for each kW², shape (site, site).
        drop_v: For each kW of charging, as for a 230 V supply, shape (leg, site).
    """

    feeder: Feeder
    buses: Ints
    resistance: Floats
    drop_v: Floats
    # The rest multiply `powers`: every device's kW, then every device's kvar, then a one.
    _voltage: Floats
    _slope: Floats
    _loss: Floats

    def powers(self, power: Power) -> Floats:
        """What the methods below take. Devices that `power` leaves alone follow their shapes."""
        loads, generators = self.feeder.loads, self.feeder.generators
        devices, driven = len(loads) + len(generators), power.driven_loads(self.feeder)
        powers = np.zeros((2 * devices + 1, power.steps), np.float32)
        own, every = self.feeder.left_alone(driven, power.sun is not None)
        for table, which, rows in ((loads, own, own), (generators, every, len(loads) + every)):
            if len(which):
                kw, kvar = table.own_power(which, power.hours, power.step_hours, power.sun)
                powers[rows], powers[devices + rows] = kw, kvar
        powers[driven] = power.net_kw
        powers[devices + driven] = 0 if power.kvar is None else power.kvar
        powers[-1] = 1
        return powers

    def voltage_v(self, powers: Floats) -> Floats:
        """With idle batteries, as for a 230 V supply, shape (leg, step)."""
        return self._voltage @ powers

    def flow_kw(self, powers: Floats, transformer: int | None) -> Floats:
        """Through a transformer, or else the whole feeder's, with idle batteries, shape (step,)."""
        feeder = self.feeder
        buses = np.append(feeder.loads.bus, feeder.generators.bus).astype(np.intp)
        devices = np.arange(len(buses))
        if transformer is not None:
            devices = devices[feeder.buses.below(feeder.transformers.buses[transformer, 1])[buses]]
        return powers[devices].sum(axis=0, dtype=float)

    def slope(self, powers: Floats) -> Floats:
        """Half the kW lost for the first kW of charging, shape (site, step)."""
        return np.hstack([self._slope @ part for part in _parts(powers)])

    def loss_kw(self, powers: Floats) -> Floats:
        """With idle batteries, shape (step,)."""
        return np.hstack([np.sum(part * (self._loss @ part), axis=0) for part in _parts(powers)])


def linearise(feeder: Feeder, buses: Sequence[int] | Ints) -> BranchFlow:
    """The linearised branch-flow model of a feeder, with a battery site at each of these buses.

    As in Baran and Wu (1989), voltages are linear in the powers, and losses are quadratic.

    Args:
        buses: Indices into `feeder.buses`, as from `candidate_sites`.

    Raises:
        FeederError: If the feeder is meshed or has no homes, or there is no site.
    """
    require_radial(feeder)
    feeder.require_homes()
    if not len(buses):
        raise FeederError(
            f"The feeder {feeder.name} has nowhere for a battery: it needs a bus beyond the "
            "source that supplies some load and has a path to earth."
        )
    connected = connect_batteries(feeder, buses)
    legs = feeder.loads.legs
    of_homes = np.flatnonzero(feeder.loads.is_home[legs.load])
    across = _across(legs, len(feeder.nodes))[of_homes]
    no_load_v = across @ feeder.nodes.no_load_v
    scale = reference_scale(feeder.loads)[legs.load[of_homes]]
    gauge = sparse.diags_array(scale * no_load_v.conj() / np.abs(no_load_v)) @ across
    currents = [_currents(feeder, table) for table in (connected.loads, feeder.generators)]
    voltage, loss = _respond(feeder, sparse.hstack(currents, format="csc"), gauge)

    sites = len(feeder.loads) + np.arange(len(buses))
    devices = np.setdiff1d(np.arange(len(loss) - 1), sites)
    # A device's current is its conjugate power times its current at one kW.
    rows = np.r_[devices, devices, -1]
    turn = np.r_[np.ones(len(devices)), np.full(len(devices), -1j), 1]
    resistance = loss[np.ix_(sites, sites)].real
    return BranchFlow(
        feeder,
        np.asarray(buses, np.intp),
        (resistance + resistance.T) / 2,
        -voltage[:, sites].real,
        (voltage[:, rows] * turn).real.astype(np.float32),
        (loss[np.ix_(sites, rows)] * turn).real,
        (turn.conj()[:, None] * loss[np.ix_(rows, rows)] * turn).real,
    )


def _across(legs: Legs, nodes: int) -> sparse.csr_array:
    """Gives each leg's voltage from the nodes', shape (leg, node)."""
    ends = np.append(legs.plus, legs.minus).astype(np.intp)
    leg, sign = np.tile(np.arange(len(legs)), 2), np.repeat([1.0, -1.0], len(legs))
    kept = ends != GROUND
    return sparse.csr_array((sign[kept], (leg[kept], ends[kept])), shape=(len(legs), nodes))


def _currents(feeder: Feeder, loads: Loads) -> sparse.csc_array:
    """The amperes that each load injects at each node when it draws one kW, (node, load)."""
    legs = loads.legs
    across = _across(legs, len(feeder.nodes))
    amps = -1000 * legs.share / (across @ feeder.nodes.no_load_v).conj()
    place = (np.arange(len(legs)), legs.load.astype(np.intp))
    return sparse.csc_array(across.T @ sparse.csr_array((amps, place), (len(legs), len(loads))))


def _respond(
    feeder: Feeder, currents: sparse.csc_array, gauge: sparse.csr_array
) -> tuple[Complexes, Complexes]:
    """The gauged voltages of each column of currents and then of the source, and their losses.

    Returns:
        Shape (leg, column + 1), and a Hermitian form in kW, shape (column + 1, column + 1).
    """
    elements = feeder.elements
    solve = splu(elements.admittance_matrix()).solve
    is_lossy = ~elements.is_source[elements.owner[elements.entries()[0]]]
    passive = replace(elements, admittance_s=elements.admittance_s * is_lossy).admittance_matrix()
    conductance = (passive + passive.conj().T) / 2000
    columns = sparse.hstack([currents, feeder.nodes.source_a[:, None]], format="csc")
    voltages, losses = [], []
    for first in range(0, columns.shape[1], _COLUMNS_A_SOLVE):
        node_v = solve(columns[:, first : first + _COLUMNS_A_SOLVE].toarray())
        voltages.append(gauge @ node_v)
        losses.append(columns.conj().T @ solve(conductance @ node_v, trans="H"))
    return np.hstack(voltages), np.hstack(losses)


def _parts(powers: Floats) -> list[Floats]:
    """Products in float64 take a part at a time, to bound their memory."""
    return np.split(powers, range(_STEPS_A_PRODUCT, powers.shape[1], _STEPS_A_PRODUCT), axis=1)
