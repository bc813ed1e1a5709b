"""Work out demand and PV output from whichever flows a meter records."""

import numpy as np
from numpy.typing import NDArray

from profiles.meters.notices import Notices

Power = NDArray[np.float64]

_NET_METER = (
    "a net meter, which records import and export, not demand and generation. Import is used as "
    "demand and export as PV: the exchange with the grid is right, but both lack the PV that "
    "the home used itself."
)


def demand_and_pv(
    flows: dict[str, Power], unknown: Power, home: str, notices: Notices
) -> tuple[Power, Power]:
    """A home's demand and PV, neither negative. `unknown` is all NaN, and stands for a lack."""
    for flow in ("pv", "export"):
        if flow in flows and np.nansum(flows[flow]) < 0:
            flows[flow] = -flows[flow]
            notices.add(home, f"{flow} is written as negative; its sign was reversed.")
    pv, export = flows.get("pv"), flows.get("export")
    if pv is not None and export is not None and not (pv > 0).any():
        pv = None  # a table of gross and net meters has both columns, and zeros in one
    if pv is not None and "demand" in flows:
        demand = flows["demand"]
        is_sunny = pv > 0.1
        if is_sunny.sum() >= 10 and (demand[is_sunny] == 0).mean() > 0.25:
            notices.add(
                home, f"demand is often zero while PV runs, so this seems to be {_NET_METER}"
            )
    elif pv is not None and (
        "net" in flows or ("import" in flows and export is not None and (export > 0).any())
    ):
        net = flows["net"] if "net" in flows else flows["import"] - flows["export"]
        demand = net + pv
        notices.add(home, "demand was worked out as import, less export, plus PV.")
    elif pv is not None:
        demand = flows.get("import", unknown)
    else:
        demand = unknown
        for flow in ("import", "demand", "net"):  # exports rename it when PV is installed
            demand = np.where(np.isnan(demand), flows.get(flow, unknown), demand)
        pv = export
        if pv is None and (demand < 0).any():
            pv = np.where(np.isnan(demand), np.nan, 0.0)
        if pv is not None and ((pv > 0).any() or (demand < 0).any()):
            notices.add(home, _NET_METER)
    if pv is None:
        return demand, unknown
    # Negative demand is export, and negative PV is an inverter's own use at night.
    exported, standby = np.fmax(-demand, 0), np.fmax(-pv, 0)
    if exported.any() or standby.any():
        notices.add(home, "negative demand was counted as PV, and negative PV as demand.")
    return demand + exported + standby, pv + exported + standby
