"""Read feeders, and solve their power flow."""

from networks.errors import FeederError
from networks.feeder import Feeder
from networks.flow import Engine, Flow, Power
from networks.inverters import InverterSettings
from networks.peaks import Peaks, yearly_peaks
from networks.pool import Placement, Pool, placement_power
from networks.settings import FeederSettings

__all__ = [
    "Engine",
    "Feeder",
    "FeederError",
    "FeederSettings",
    "Flow",
    "InverterSettings",
    "Peaks",
    "Placement",
    "Pool",
    "Power",
    "placement_power",
    "yearly_peaks",
]
