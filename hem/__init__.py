"""Home energy management: tariffs, batteries, bills and the policies that need no training."""

from hem.battery import Batteries, BatteryRange, BatterySize
from hem.errors import HemError
from hem.problem import Policy, Problem, Schedule, check_schedule
from hem.programme import DynamicProgramme, TieBreak
from hem.rules import SelfConsumption, follow
from hem.tariff import Period, Prices, Tariff, bill

__all__ = [
    "Batteries",
    "BatteryRange",
    "BatterySize",
    "DynamicProgramme",
    "HemError",
    "Period",
    "Policy",
    "Prices",
    "Problem",
    "Schedule",
    "SelfConsumption",
    "Tariff",
    "TieBreak",
    "bill",
    "check_schedule",
    "follow",
]
