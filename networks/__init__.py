"""Read feeders, and solve their power flow."""

from networks.assessment.audit import Audit, audit, audit_reading
from networks.assessment.check import FeederCheck, check_feeder
from networks.assessment.days import Days, SolvedDays
from networks.assessment.heating import ThermalSettings
from networks.assessment.limits import Limits
from networks.assessment.table_flow import TableFlow, solve_table
from networks.assessment.year import LIMIT_NAMES, YearMetrics, step_blocks, year_metrics
from networks.engines import ENGINE_NAMES, make_engine
from networks.errors import FeederError
from networks.formats import european_lv_feeder, read_feeder
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Flow, Power
from networks.model.inverters import InverterSettings
from networks.model.settings import FeederSettings
from networks.peaks.bottlenecks import Bottlenecks, find_bottlenecks
from networks.peaks.pool import Placement, Pool, placement_power
from networks.peaks.yearly import Peaks, loadings, yearly_peaks

__all__ = [
    "ENGINE_NAMES",
    "LIMIT_NAMES",
    "Audit",
    "Bottlenecks",
    "Days",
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
    "SolvedDays",
    "TableFlow",
    "ThermalSettings",
    "YearMetrics",
    "audit",
    "audit_reading",
    "check_feeder",
    "european_lv_feeder",
    "find_bottlenecks",
    "loadings",
    "make_engine",
    "placement_power",
    "read_feeder",
    "solve_table",
    "step_blocks",
    "year_metrics",
    "yearly_peaks",
]
