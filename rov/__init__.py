"""Real options: stochastic processes, and least-squares Monte Carlo over a graph of states."""

from rov.bounds import Bracket, bracket
from rov.cash import Realised
from rov.errors import ValuationError
from rov.paths import Dynamics, Now, Paths, simulate
from rov.perpetual import Perpetual, PerpetualOption
from rov.policy import Policy
from rov.processes import Gbm, MeanReverting, Process, SCurve
from rov.project import Move, Project
from rov.regression import Laguerre, Polynomial, forecast
from rov.switching import Switches, Switching, solve_switching
from rov.triggers import Condition, Trigger, find_trigger
from rov.valuation import Estimate, Valuation, solve

__all__ = [
    "Bracket",
    "Condition",
    "Dynamics",
    "Estimate",
    "Gbm",
    "Laguerre",
    "MeanReverting",
    "Move",
    "Now",
    "Paths",
    "Perpetual",
    "PerpetualOption",
    "Policy",
    "Polynomial",
    "Process",
    "Project",
    "Realised",
    "SCurve",
    "Switches",
    "Switching",
    "Trigger",
    "Valuation",
    "ValuationError",
    "bracket",
    "find_trigger",
    "forecast",
    "simulate",
    "solve",
    "solve_switching",
]
