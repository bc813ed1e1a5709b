import copy
from dataclasses import replace

import numpy as np
import opendssdirect
import pandapower
import pytest
from pandapower.networks import case33bw

from networks import FeederError, read_feeder
from networks.radial.balancing import balanced_equivalent
from networks.radial.feeder import RadialFeeder, ac_solution
from networks.radial.optimal_flow import LinearOpf, OperatingDay, Storage


def day(load=(1.0,), price=(0.1,), units=(), storage=None, voltage_pu=(0.8, 1.1)):
    """Each unit is (bus, least kW, most kW, cost)."""
    bus, least, most, cost = np.reshape(units, (-1, 4)).T
    least, most = (np.tile(kw, (len(load), 1)) for kw in (least, most))
    storage = storage or Storage(1, kwh=50, charge_kw=100, discharge_kw=100, efficiency=0.81)
    return OperatingDay(
        np.array(load),
        np.array(price),
        bus.astype(int),
        least,
        most,
        cost,
        storage,
        5,
        0.2,
        voltage_pu,
    )


def chain(impedance=1e-12, rating_kva=np.inf, load_kva=100):
    """A source, two equal sections, and a load at the end."""
    return RadialFeeder(
        "chain",
        ("source", "middle", "end"),
        ((), ("first",), ("second",)),
        np.array([-1, 0, 1]),
        np.array([0, impedance, impedance], complex),
        np.array([np.inf, rating_kva, np.inf]),
        np.array([0, 0, load_kva], complex),
        np.zeros(3, complex),
        np.ones(3),
    )


@pytest.fixture(scope="module")
def net():
    net = case33bw()
    net.bus["name"] = net.bus.index.astype(str)
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 1e7, 0.1
    return net


@pytest.fixture(scope="module")
def ieee_33(net):
    return balanced_equivalent(read_feeder(net))


def test_the_33_bus_feeder_has_its_published_losses_and_lowest_voltage(ieee_33):
    # The usual figures for Baran and Wu's feeder: 202.7 kW, and 0.9131 pu.
    voltage_pu, loss_kw = ac_solution(ieee_33, ieee_33.load_kva[None])
    assert loss_kw[0] == pytest.approx(202.7, abs=0.1)
    assert voltage_pu.min() == pytest.approx(0.9131, abs=1e-4)


@pytest.mark.parametrize("level", [0.6, 1, 2.5])
def test_a_dispatch_holds_in_pandapower_s_own_model(net, ieee_33, level):
    far = ieee_33.buses.index("17")
    hour = day(units=[(far, 100, 300, 0.15)], voltage_pu=(0.9, 1.1))
    dispatch = LinearOpf(ieee_33, hour, 2.5).solve(level, has_storage=False)
    ac, buses, kva = copy.deepcopy(net), list(map(int, ieee_33.buses)), dispatch.demand_kva[0]
    ac.load["in_service"] = False
    pandapower.create_loads(ac, buses, kva.real / 1e3, kva.imag / 1e3)
    pandapower.runpp(ac, numba=False)
    assert dispatch.voltage_pu[0] == pytest.approx(ac.res_bus.vm_pu[buses].to_numpy(), abs=5e-4)
    # Chords lie above the parabola, so losses come out a little high.
    assert dispatch.loss_kw[0] == pytest.approx(1e3 * ac.res_line.pl_mw.sum(), rel=0.05)
    assert dispatch.import_kw[0] == pytest.approx(1e3 * ac.res_ext_grid.p_mw.sum(), rel=2e-3)
    assert (dispatch.costs["shedding"] / hour.shedding_per_kwh > 1) == (level == 2.5)
    assert ac.res_bus.vm_pu.min() > 0.9 - 5e-4


def test_a_battery_earns_the_spread_less_its_losses():
    programme = LinearOpf(chain(), day(load=(1, 1), price=(0.1, 0.5)), 1)
    without, with_it = (sum(programme.solve(1, has).costs.values()) for has in (False, True))
    assert without == pytest.approx(60)
    assert without - with_it == pytest.approx(50 * 0.9 * 0.5 - 50 / 0.9 * 0.1)


def test_congestion_is_paid_above_the_rating_only_and_a_cheaper_unit_relieves_it():
    feeder = chain(rating_kva=70)
    programme = LinearOpf(feeder, day(units=[(2, 0, 10, 0.25), (2, 0, 10, 0.35)]), 1)
    assert programme.solve(1, False).costs == pytest.approx(
        {"supply": 9 + 2.5, "losses": 0, "shedding": 0, "congestion": 0.2 * 20}, abs=1e-6
    )
    for relieved in (programme.solve(0.6, False), programme.solve(1, False, 2 * feeder.rating_kva)):
        assert relieved.costs["congestion"] == 0


def test_high_voltage_is_met_by_curtailing_and_not_by_invented_losses():
    feeder = chain(impedance=5e-5 + 1e-4j, load_kva=10)
    hour = day(units=[(2, 0, 2000, 0)], voltage_pu=(0.9, 1.03))
    dispatch = LinearOpf(feeder, hour, 1).solve(1, False)
    voltage_pu, loss_kw = ac_solution(feeder, dispatch.demand_kva)
    assert 1.025 < voltage_pu.max() <= 1.03
    assert dispatch.voltage_pu == pytest.approx(voltage_pu, abs=1e-3)
    assert dispatch.loss_kw == pytest.approx(loss_kw, rel=0.15)
    # With no losses, the squared voltage rises by twice the resistance times the export.
    assert -dispatch.demand_kva[0, 2].real == pytest.approx((1.03**2 - 1) / 2e-4)


def test_a_unit_that_must_run_above_the_voltage_limit_is_refused():
    hour = day(units=[(2, 400, 2000, 0)], voltage_pu=(0.9, 1.03))
    with pytest.raises(FeederError, match="no dispatch keeps the voltage"):
        LinearOpf(chain(impedance=5e-5 + 1e-4j, load_kva=10), hour, 1).solve(1, False)


def test_a_meshed_feeder_is_refused(net):
    meshed = copy.deepcopy(net)
    meshed.line.loc[32, "in_service"] = True
    with pytest.raises(FeederError, match=r"is meshed: .* closes a loop"):
        balanced_equivalent(read_feeder(meshed))


def test_reduction_keeps_load_losses_and_the_first_overload(ieee_33):
    load_kva = ieee_33.load_kva.real * (1 + 0.5j)
    whole = replace(ieee_33, rating_kva=np.linspace(9000, 500, 33), load_kva=load_kva)
    small = whole.reduced(15, keep=[whole.buses.index("17")], alone=[1])

    def figures(feeder):
        flow = feeder.downstream(np.abs(feeder.load_kva))
        return feeder.load_kva.sum(), feeder.impedance @ flow**2, (flow / feeder.rating_kva).max()

    assert len(small.buses) == 15
    assert "17" in small.buses
    assert figures(small) == pytest.approx(figures(whole))
    mixed = ieee_33.reduced(15, keep=[], alone=[])
    assert ac_solution(mixed, mixed.load_kva[None])[1] == pytest.approx(202.7, rel=0.03)


def test_an_unbalanced_feeder_keeps_the_losses_that_opendss_finds(tmp_path):
    script = [
        "New Circuit.lane basekv=11",
        "New Transformer.tx buses=[sourcebus b0] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]",
        "New Linecode.cable r1=0.3 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km",
    ]
    for index, phase in enumerate([1, 1, 2, 1, 3, 1]):
        script += [
            f"New Line.l{index} bus1=b{index} bus2=b{index + 1} linecode=cable length=20 units=m",
            f"New Load.h{index} bus1=b{index + 1}.{phase} phases=1 kv=0.23 kw=3",
        ]
    (tmp_path / "lane.dss").write_text("\n".join(script))
    feeder = balanced_equivalent(read_feeder(tmp_path / "lane.dss"))
    dss = opendssdirect.NewContext()
    dss.Text.Commands([*script, "Solve"])
    # The heavy phase sags more than the mean, which the balanced circuit cannot see.
    assert ac_solution(feeder, feeder.load_kva[None])[1][0] == pytest.approx(
        dss.Circuit.Losses()[0] / 1e3, rel=0.03
    )
