"""Read feeders, and solve their power flow."""

from networks.checking import FeederCheck, check_feeder
from networks.engines import Audit, audit, make_engine
from networks.errors import FeederError
from networks.feeder import Feeder
from networks.flow import Engine, Flow, Power
from networks.inverters import InverterSettings
from networks.metrics.limits import Limits
from networks.metrics.year import YearMetrics, year_metrics
from networks.peaks import Peaks, yearly_peaks
from networks.pool import Placement, Pool, placement_power
from networks.reading import european_lv_feeder, read_feeder
from networks.settings import FeederSettings
from networks.table_flow import TableFlow, solve_table

__all__ = [
    "Audit",
    "Engine",
    "Feeder",
    "FeederCheck",
    "FeederError",
    "FeederSettings",
    "Flow",
    "InverterSettings",
    "Limits",
    "Peaks",
    "Placement",
    "Pool",
    "Power",
    "TableFlow",
    "YearMetrics",
    "audit",
    "check_feeder",
    "european_lv_feeder",
    "make_engine",
    "placement_power",
    "read_feeder",
    "solve_table",
    "year_metrics",
    "yearly_peaks",
]
