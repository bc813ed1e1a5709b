"""Read feeders, and solve their power flow."""

from networks.errors import FeederError
from networks.feeder import Feeder
from networks.flow import Engine, Flow, Power
from networks.settings import FeederSettings

__all__ = [
    "Engine",
    "Feeder",
    "FeederError",
    "FeederSettings",
    "Flow",
    "Power",
]
