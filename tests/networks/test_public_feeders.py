"""One public feeder of each family. benchmarks/feeder_agreement.py compares them all."""

import runpy
from pathlib import Path

import pytest

from networks import FeederError, check_feeder, european_lv_feeder, read_feeder

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "feeder_agreement.py"


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize(
    "pattern",
    [
        "enwl/network_1/Feeder_3/Master.dss",
        "csiro/H/Master.dss",
        "csiro/T/Master.dss",
        "four-wire/network N/Master.dss",
        "ieee/123Bus/IEEE123Master.dss",
        "smart-ds/substations/*/*/Master.dss",
        "pandapower/grid1_landnetz.json",
    ],
)
def test_batch_matches_the_reference_on_the_published_files(data, pattern):
    row, agrees = runpy.run_path(BENCHMARK)["compare"](next((data / "feeders").glob(pattern)))
    assert agrees and "refused" not in row, row


def test_loads_behind_open_switches_are_dead(data):
    assert len(read_feeder(data / "feeders/csiro/W/Master.dss").dead_loads) == 127


def test_a_fragment_points_to_the_whole_model(data):
    with pytest.raises(FeederError, match=r"Try Master\.dss beside it"):
        read_feeder(data / "feeders/enwl/network_1/Feeder_3/Master.txt")


def test_the_built_in_feeder_is_the_published_one():
    check = check_feeder(european_lv_feeder())
    assert check.homes_by_phase == {"1": 21, "2": 19, "3": 15}
    assert check.length_m == pytest.approx(1431, abs=1)
