"""The table of engines."""

from pkgutil import resolve_name

from networks.errors import FeederError
from networks.model.feeder import Feeder
from networks.model.flow import Engine
from networks.model.inverters import InverterSettings

# Each is an `Engine` made from a feeder and its inverters' settings. It is imported on first use,
# since it brings a large library with it.
_ENGINES = {
    "batch": "networks.batch:BatchEngine",
    "opendss": "networks.opendss.engine:OpenDssEngine",
    "pandapower": "networks.pandapower.engine:PandapowerEngine",
}
ENGINE_NAMES = tuple(_ENGINES)


def make_engine(name: str, feeder: Feeder, inverters: InverterSettings | None = None) -> Engine:
    """A power-flow solver for a feeder. Its `solve` takes kW, and gives volts, amperes and kVA.

    Args:
        name: One of `ENGINE_NAMES`. "batch" solves many steps at once, by sweeps on the admittances
            that OpenDSS computes. "opendss" and "pandapower" call those tools for each step.
        inverters: How the homes' PV responds to voltage; by default, it does not.

    Raises:
        FeederError: If there is no such engine, or it cannot model something on the feeder.

    Examples:
        Each of 55 homes draws 2 kW in the first step, and exports 3 kW in the second.

        >>> import numpy as np
        >>> import networks
        >>> feeder = networks.european_lv_feeder()
        >>> power = networks.Power(kw=np.tile([2.0, -3.0], (55, 1)))
        >>> flow = networks.make_engine("batch", feeder).solve(power)
        >>> flow.voltage_v.shape, flow.solved.tolist(), np.sign(flow.transformer_kw).tolist()
        ((55, 2), [True, True], [[1.0, -1.0]])
    """
    if name not in _ENGINES:
        raise FeederError(f"There is no engine {name!r}. Choose from {', '.join(_ENGINES)}.")
    feeder.require_engine(name)
    return resolve_name(_ENGINES[name])(feeder, inverters)
