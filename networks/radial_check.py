"""Check a linear dispatch against pandapower's AC power flow."""

import warnings

import numpy as np

from networks.arrays import Complexes, Floats
from networks.radial import RadialFeeder

_SHORTEST_PU = 1e-9  # on 1 MVA: pandapower cannot invert a section with no impedance


def ac_solution(feeder: RadialFeeder, demand_kva: Complexes) -> tuple[Floats, Floats]:
    """Voltages in pu, shape (case, bus), and losses in kW, shape (case,); NaN where unsolved.

    Args:
        demand_kva: Shape (case, bus).
    """
    import pandapower

    count = len(feeder.parent)
    net = pandapower.create_empty_network(sn_mva=1)
    pandapower.create_buses(net, count + 1, vn_kv=1)
    pandapower.create_ext_grid(net, count)
    impedance = 1e3 * feeder.impedance
    impedance += 1j * max(_SHORTEST_PU, 1e-6 * np.abs(impedance).max())
    pandapower.create_lines_from_parameters(
        net, feeder.parent % (count + 1), range(count), 1, impedance.real, impedance.imag, 0, 1
    )
    pandapower.create_loads(net, range(count), p_mw=0)
    voltage_pu, loss_kw = np.full(demand_kva.shape, np.nan), np.full(len(demand_kva), np.nan)
    for case, kva in enumerate(demand_kva):
        net.load["p_mw"], net.load["q_mvar"] = kva.real / 1e3, kva.imag / 1e3
        try:
            with warnings.catch_warnings(action="ignore"):
                pandapower.runpp(net, init="flat", numba=False, tolerance_mva=1e-6)
        except pandapower.LoadflowNotConverged:
            continue
        voltage_pu[case] = net.res_bus["vm_pu"].to_numpy()[:count] * feeder.no_load_pu
        loss_kw[case] = 1e3 * net.res_line["pl_mw"].sum()
    return voltage_pu, loss_kw
