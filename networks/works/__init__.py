"""Change a network: taps, phases, export limits, transformers and lines."""

from networks.works.cables import cables_for_current, cables_for_voltage
from networks.works.changing import changed_feeder, opendss_script
from networks.works.phases import balancing_moves
from networks.works.supply import SOURCE, supplying_transformer, tap_places
from networks.works.to_pandapower import pandapower_file
from networks.works.work import Cable, Work

__all__ = [
    "SOURCE",
    "Cable",
    "Work",
    "balancing_moves",
    "cables_for_current",
    "cables_for_voltage",
    "changed_feeder",
    "opendss_script",
    "pandapower_file",
    "supplying_transformer",
    "tap_places",
]
