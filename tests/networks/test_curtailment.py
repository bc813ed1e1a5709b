from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import networks
from networks.curtailment import TOLERANCE_V, EqualCurtailment, home_voltages, phase_groups

LIMIT_V = 246.0
VOLT_VAR = networks.InverterSettings(
    volt_var=True, volt_var_curve=((234, 0.25), (237, 0), (243, 0), (246, -0.25))
)
ONE_PHASE_EACH = [f"bus1=b{home + 1}.{home % 3 + 1} phases=1 kv=0.23" for home in range(9)]


def street(folder, connections=ONE_PHASE_EACH, more=()):
    lines = [
        "New Circuit.street basekv=11 mvasc3=200 mvasc1=200",
        "New Transformer.tx buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.416] kvas=[200 200]",
        "New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.2 c1=0 c0=0 units=km",
        *(f"New Line.l{i} bus1=b{i} bus2=b{i + 1} linecode=cable length=0.05" for i in range(9)),
        *more,
        *(f"New Load.h{home} {where} kw=1" for home, where in enumerate(connections)),
    ]
    (folder / "street.dss").write_text("\n".join(lines))
    return networks.read_feeder(folder / "street.dss")


def sunny(homes, steps=60, size_kw=20.0):
    rng = np.random.default_rng(0)
    kva = rng.uniform(0.3, 1, homes) * size_kw
    demand_kw = rng.uniform(0, 2, (homes, steps))
    return networks.Power(demand_kw, 0.3 * demand_kw, np.outer(kva, np.linspace(0, 1, steps)), kva)


@pytest.mark.parametrize("equal", ["kw", "share"])
@pytest.mark.parametrize("inverters", [None, VOLT_VAR])
def test_opendss_finds_each_curtailed_phase_at_the_limit_and_none_above(tmp_path, equal, inverters):
    feeder, power = street(tmp_path), sunny(9)
    engine = networks.make_engine("batch", feeder, inverters)
    found = EqualCurtailment(engine, LIMIT_V, equal).solve(power)
    flow = networks.make_engine("opendss", feeder, inverters).solve(
        replace(power, pv_kw=found.allowed_kw)
    )
    highest_v = flow.voltage_v.reshape(3, 3, -1).max(axis=0)
    assert 0.3 < np.mean(found.level > 0) < 0.9
    assert highest_v.max() < LIMIT_V + 2 * TOLERANCE_V
    assert highest_v[found.level > 0] == pytest.approx(LIMIT_V, abs=2 * TOLERANCE_V)
    level = np.tile(found.level, (3, 1))
    cut_kw = np.minimum(level, power.pv_kw) if equal == "kw" else level * power.pv_kw
    assert power.pv_kw - found.allowed_kw == pytest.approx(cut_kw, abs=1e-5)
    assert found.delivered_kw == pytest.approx(found.allowed_kw - flow.curtailed_kw, abs=5e-3)


def test_one_home_keeps_what_a_root_search_in_opendss_allows(tmp_path):
    feeder = street(tmp_path, ONE_PHASE_EACH[-1:])
    opendss = networks.make_engine("opendss", feeder)
    most_kw = brentq(
        lambda kw: opendss.solve(networks.Power(np.array([[-kw]]))).voltage_v[0, 0] - LIMIT_V,
        0,
        20,
        xtol=1e-4,
    )
    power = networks.Power(np.zeros((1, 3)), pv_kw=np.array([[1.0, 20.0, 5000.0]]))
    found = EqualCurtailment(networks.make_engine("batch", feeder), LIMIT_V).solve(power)
    assert found.delivered_kw[0] == pytest.approx([1, most_kw, most_kw], abs=0.01)


def test_the_answer_does_not_depend_on_the_start(tmp_path):
    sharing = EqualCurtailment(networks.make_engine("batch", street(tmp_path), VOLT_VAR), LIMIT_V)
    cold = sharing.solve(sunny(9))
    warm = sharing.solve(sunny(9), np.full_like(cold.level, 100))
    assert warm.delivered_kw == pytest.approx(cold.delivered_kw, abs=0.02)


def test_a_home_with_no_pv_is_protected_from_the_pv_of_other_groups(tmp_path):
    feeder = street(tmp_path, ["bus1=b8 kv=0.4", ONE_PHASE_EACH[-1]])
    engine = networks.make_engine("batch", feeder)
    power = networks.Power(np.array([[0.0], [-1.0]]), pv_kw=np.array([[40.0], [0.0]]))
    found = EqualCurtailment(engine, LIMIT_V).solve(power)
    three_phase_v, bare_v = home_voltages(engine, replace(power, pv_kw=found.allowed_kw))[1][:, 0]
    assert three_phase_v < LIMIT_V - 0.1
    assert bare_v == pytest.approx(LIMIT_V, abs=2 * TOLERANCE_V)


def test_a_limit_that_cannot_be_kept_takes_all_the_pv(tmp_path):
    sharing = EqualCurtailment(networks.make_engine("batch", street(tmp_path)), 225.0)
    assert sharing.solve(sunny(9)).delivered_kw.max() < 1e-5


def test_groups_follow_the_wires_and_three_phase_homes_are_held_on_every_phase(tmp_path):
    more = [
        "New Transformer.t2 buses=[sourcebus c0] conns=[delta wye] kvs=[11 0.416] kvas=[50 50]",
        "New Line.rolled bus1=b4.2 bus2=spur.1 phases=1 r1=0.01 x1=0.01 length=1",
    ]
    others = ["bus1=spur.1 phases=1 kv=0.23", "bus1=c0.1 phases=1 kv=0.23", "bus1=b9 kv=0.4"]
    feeder = street(tmp_path, [*ONE_PHASE_EACH[:3], *others], more)
    assert list(phase_groups(feeder)) == [0, 1, 2, 1, 3, 4]
    power = sunny(6, size_kw=40.0)
    found = EqualCurtailment(networks.make_engine("batch", feeder), LIMIT_V).solve(power)
    nodes = np.flatnonzero(feeder.nodes.bus == feeder.buses.names.index("b9"))
    flow = networks.make_engine("opendss", feeder).solve(
        replace(power, pv_kw=found.allowed_kw), nodes
    )
    assert np.abs(flow.node_voltage_v).max() == pytest.approx(LIMIT_V, abs=2 * TOLERANCE_V)


def test_power_with_no_pv_is_refused(tmp_path):
    sharing = EqualCurtailment(networks.make_engine("batch", street(tmp_path)), LIMIT_V)
    with pytest.raises(networks.FeederError, match="needs pv_kw"):
        sharing.solve(networks.Power(np.ones((9, 2))))


def test_an_unknown_way_of_sharing_is_refused(tmp_path):
    with pytest.raises(networks.FeederError, match="not 'kW'"):
        EqualCurtailment(networks.make_engine("batch", street(tmp_path)), LIMIT_V, "kW")
