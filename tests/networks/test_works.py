"""Works change the feeder just as their script changes the user's own model."""

import warnings

import numpy as np
import pytest

from networks import FeederSettings, Power, make_engine, read_feeder
from networks.works import (
    SOURCE,
    Cable,
    Work,
    balancing_moves,
    cables_for_current,
    cables_for_voltage,
    changed_feeder,
    opendss_script,
    pandapower_file,
    tap_places,
)
from networks.works.phases import tees

THIN, THICK = Cable("95 mm² Al", 235, 0.32, 0.075), Cable("300 mm² Al", 435, 0.1, 0.072)


def every_kind_of_work(feeder):
    works = [Work("tap", place, -0.025) for place in tap_places(feeder)]
    transformers = feeder.transformers
    works += [
        Work("transformer", transformers.names[at], 2 * transformers.rating_kva[at])
        for at in np.flatnonzero(transformers.is_counted)
    ]
    for home, tee in list(tees(feeder).items())[::2]:
        other = next(node for node in tee.phases if node != tee.node)
        works.append(
            Work("rebalance", feeder.loads.names[feeder.homes[home]], feeder.nodes.number[other])
        )
    chosen = np.arange(len(feeder.lines)) % 3 != 1
    return works + cables_for_current(feeder, chosen, 1.5 * feeder.lines.rating_a, [THIN, THICK])


def assert_same_flows(ours, theirs, power):
    found = make_engine("batch", ours).solve(power)
    expected = make_engine("opendss", theirs).solve(power)
    assert expected.solved.all()
    np.testing.assert_allclose(found.voltage_v, expected.voltage_v, rtol=5e-5)
    np.testing.assert_allclose(found.worst_winding_kva, expected.worst_winding_kva, rtol=2e-3)
    np.testing.assert_allclose(found.line_current_a, expected.line_current_a, rtol=2e-3, atol=0.05)
    np.testing.assert_allclose(ours.transformers.rating_kva, theirs.transformers.rating_kva)


def test_the_script_run_after_the_users_own_gives_the_changed_feeder(
    models, model_name, read_model, heavy_power
):
    feeder = read_model(model_name)
    works, power = every_kind_of_work(feeder), heavy_power(feeder, most_kw=8)
    changed = changed_feeder(feeder, works)
    theirs = read_model(f"{models[model_name]}\n{opendss_script(feeder, works)}")
    assert_same_flows(changed, theirs, power)
    assert_same_flows(changed, changed, power)
    np.testing.assert_allclose(changed.lines.rating_a, theirs.lines.rating_a)
    before, after = (make_engine("batch", f).solve(power).voltage_v for f in (feeder, changed))
    assert np.abs(before - after).max() > 1


@pytest.mark.parametrize(
    "path",
    ["enwl/network_1/Feeder_3/Master.dss", "four-wire/network N/Master.dss", "csiro/A/Master.dss"],
)
def test_the_same_on_public_feeders(data, path, tmp_path, heavy_power):
    feeder = read_feeder(data / "feeders" / path)
    works = every_kind_of_work(feeder)
    script = f'redirect "{data / "feeders" / path}"\n{opendss_script(feeder, works)}'
    (tmp_path / "after.dss").write_text(script)
    theirs = read_feeder(tmp_path / "after.dss")
    assert_same_flows(changed_feeder(feeder, works), theirs, heavy_power(feeder, most_kw=3))


def test_a_pandapower_file_gives_the_changed_feeder_in_pandapower(
    make_network, tmp_path, heavy_power
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pandapower

        pandapower.to_json(make_network(), tmp_path / "before.json")
        feeder = read_feeder(tmp_path / "before.json", FeederSettings(transformer_kva=100))
        works = every_kind_of_work(feeder)
        assert {work.remedy for work in works} == {"tap", "transformer", "rebalance", "line"}
        (tmp_path / "after.json").write_text(
            pandapower_file(tmp_path / "before.json", feeder, works)
        )
        theirs = read_feeder(pandapower.from_json(tmp_path / "after.json"))
    changed, power = changed_feeder(feeder, works), heavy_power(feeder, most_kw=8)
    assert_same_flows(changed, theirs, power)
    ours, in_pandapower = make_engine("batch", changed), make_engine("pandapower", theirs)
    np.testing.assert_allclose(
        ours.solve(power).voltage_v, in_pandapower.solve(power).voltage_v, rtol=5e-5
    )


@pytest.mark.parametrize(("model", "place"), [("street", "tx"), ("no transformer", SOURCE)])
def test_a_tap_moves_the_voltage_at_no_load_by_its_step(read_model, model, place):
    feeder = read_model(model)
    assert list(tap_places(feeder)) == [place]
    before, after = (
        make_engine("batch", one).solve(Power(np.zeros((6, 1)))).voltage_v
        for one in (feeder, changed_feeder(feeder, [Work("tap", place, -0.05)]))
    )
    np.testing.assert_allclose(after / before, 0.95, rtol=1e-5)


def test_a_larger_transformer_has_less_impedance_whatever_the_models_own_rating(read_model):
    feeder = read_model("street", transformer_kva=25)
    before, after = (
        np.abs(one.elements.admittance_s[np.cumsum(np.diff(one.elements.start) ** 2)[3]])
        for one in (feeder, changed_feeder(feeder, [Work("transformer", "tx", 50)]))
    )
    assert after / before == pytest.approx(2, rel=1e-4)


def test_homes_on_one_phase_are_shared_out_and_even_phases_are_left_alone(
    models, read_model, street
):
    homes = "".join(f"New Load.x{n} bus1=c.1 phases=1 kv=0.23 kw=1\n" for n in range(9))
    feeder = read_model(models["street"] + homes)
    changed = changed_feeder(feeder, moves := balancing_moves(feeder))
    legs = changed.loads.legs
    assert np.bincount(changed.nodes.number[legs.plus]).tolist() == [0, 5, 5, 5]
    assert len(moves) == 6
    assert len(balancing_moves(street)) <= 2


@pytest.mark.parametrize(
    ("generator", "phase"), [("Generator.pv kw=4", 3), ("Generator.chp kw=40", 1)]
)
def test_a_moved_home_takes_its_own_pv_and_no_other_generation(
    models, read_model, generator, phase
):
    text = models["street"] + (
        "New Load.three bus1=c phases=3 kv=0.4 kw=1\n"
        "New Line.spur bus1=c bus2=far r1=0.5 x1=0.1 r0=1.5 x0=0.3 length=0.05 units=km\n"
        "New Load.last bus1=far.1 phases=1 kv=0.23 kw=1\n"
        f"New {generator} bus1=far.1 phases=1 kv=0.23 pf=1\n"
    )
    feeder, works = read_model(text), [Work("rebalance", "last", 3)]
    changed = changed_feeder(feeder, works)
    theirs = read_model(text + opendss_script(feeder, works))
    assert theirs.nodes.number[theirs.generators.legs.plus].tolist() == [phase]
    kw = np.ones((len(feeder.homes), 1))
    for power in (Power(kw), Power(kw, hours=np.zeros(1), sun=np.ones(1))):
        assert_same_flows(changed, theirs, power)


def test_a_moved_home_takes_its_own_pv_in_a_pandapower_file(make_network, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pandapower

        net = make_network()
        end = pandapower.create_bus(net, 0.4)
        pandapower.create_line_from_parameters(net, 3, end, 0.05, 0.32, 0.08, 260, 0.2)
        pandapower.create_asymmetric_load(net, end, p_a_mw=0.001, name="last")
        pandapower.create_asymmetric_sgen(net, end, p_a_mw=0.004, name="pv")
        pandapower.to_json(net, path := tmp_path / "before.json")
        text = pandapower_file(path, read_feeder(path), [Work("rebalance", "last", 3)])
        pv = pandapower.from_json_string(text).asymmetric_sgen.set_index("name").loc["pv"]
    assert (pv["p_a_mw"], pv["p_c_mw"]) == (0, 0.004)


def test_a_line_gets_the_smallest_cable_that_carries_its_current(street):
    current_a = np.array([220, 300, 700, 50])
    works = cables_for_current(street, np.arange(4) < 3, current_a, [THICK, THIN])
    assert [(w.asset, w.size, w.cable) for w in works] == [
        ("a", 1, THIN),
        ("b", 1, THICK),
        ("c", 2, THICK),
    ]


def test_cables_for_voltage_go_where_they_gain_most_and_stop_when_that_is_enough(street):
    def replaced(shortfall_v):
        needs = np.where(np.arange(6) == 2, shortfall_v, 0)
        works = cables_for_voltage(street, needs, np.array([150.0, 60, 60, 10]), [THIN, THICK])
        return [work.asset for work in works]

    assert (replaced(0), replaced(3), replaced(6)) == ([], ["a"], ["a", "b"])


def test_with_no_cable_on_offer_no_line_is_replaced(street):
    current_a = np.full(4, 500.0)
    assert cables_for_current(street, np.ones(4, bool), current_a, []) == []
    assert cables_for_voltage(street, np.full(6, 5.0), current_a, []) == []


@pytest.mark.parametrize(
    ("line", "load"),
    [
        ("bus1=a bus2=b r1=3 x1=1", "b.1"),
        ("bus1=a.1 bus2=b.1 phases=1 r1=3 x1=1", "b.1"),
        ("bus1=a.1.2.3.0 bus2=b.1.2.3.4 phases=3 geometry=g", "b.1.4"),
    ],
)
def test_a_new_cable_has_its_own_resistance_however_the_old_line_was_given(
    read_model, plain_opendss, line, load
):
    model = f"""new circuit.c basekv=0.4 bus1=a mvasc3=1e5 mvasc1=1e5
new wiredata.w gmrac=3 radius=4.5 rac=0.7 runits=km radunits=mm gmrunits=mm
new linegeometry.g nconds=4 nphases=3 cond=1 wire=w x=0 h=8 units=m
~ cond=2 wire=w x=1 h=8 cond=3 wire=w x=2 h=8 cond=4 wire=w x=3 h=8
new line.l {line} length=500 units=m
new load.h bus1={load} phases=1 kv=0.23 kw=5 pf=1
"""
    dss = plain_opendss(model + opendss_script(read_model(model), [Work("line", "l", 1, THICK)]))
    dss.Circuit.SetActiveElement("line.l")
    current_a = dss.CktElement.CurrentsMagAng()[0]
    # Half a km out, and as far back.
    assert dss.Circuit.Losses()[0] / current_a**2 == pytest.approx(0.1, rel=1e-3)
