"""Each kind of model, against OpenDSS compiling the same text without the reader."""

import numpy as np
import pytest

from networks import FeederError, Power, check_feeder, make_engine
from networks.batch import BatchEngine

OWN_POWER = Power(np.zeros((0, 1)), loads=np.zeros(0, dtype=int))
EXTRA_HOME = "\nNew Load.z bus1=z.1 phases=1 kv=0.23 kw=8\n"
ADDITIONS = {
    "open tie": "New Line.tie bus1=b bus2=c linecode=main length=0.2\nOpen Line.tie 2",
    "switch control": "New Line.tie bus1=b bus2=c linecode=main length=0.2\n"
    "New SwtControl.s switchedobj=line.tie normal=open action=open\nSolve",
    "switch": "New Line.z bus1=c bus2=z switch=y r1=1e-4 r0=1e-4 x1=0 x0=0" + EXTRA_HOME,
    "spare conductors": "New Line.z bus1=c.1.2.3 bus2=z linecode=main length=0.1\n"
    "Open Line.z 1 3" + EXTRA_HOME,
    "series capacitor": "New Capacitor.z bus1=c bus2=z kv=0.4 kvar=3000" + EXTRA_HOME,
    "capacitor control": "New Capacitor.m bus1=b kv=0.4 numsteps=2 kvar=[9 9] states=[0 0]\n"
    "New CapControl.m capacitor=m element=line.b type=voltage ptratio=1 on=231 off=240\nSolve",
    "geometry": "New WireData.w rac=0.5 runits=km gmrac=0.4 gmrunits=cm diam=1 radunits=cm\n"
    "New LineSpacing.s nconds=4 nphases=3 x=[-1 0 1 0] h=[9 9 9 8] units=m\n"
    "New Line.z bus1=c bus2=z spacing=s wires=[w w w w] length=200 units=m" + EXTRA_HOME,
    "parallel transformers": "New Transformer.twin like=tx buses=[sourcebus lv]",
    "second source": "New Vsource.b bus1=c basekv=0.4 angle=-30 mvasc3=2 mvasc1=2",
    "current source": "New Isource.i bus1=c amps=40 angle=-30",
    "allocated loads": "New Load.x bus1=c.1 phases=1 kv=0.23 xfkva=30\nLoad.x.allocationfactor=0.3",
    "load multiplier": "Load.h1.status=fixed\nSet LoadMult=6",
    "voltage-dependent loads": "".join(
        f"New Load.m{model} bus1=b.{model % 3 + 1} phases=1 kv=0.25 kw=6 model={model} "
        "zipv=[0.3 0.3 0.4 0.2 0.2 0.6 0.1] cvrwatts=0.8 cvrvars=3\n"
        for model in range(2, 9)
    ),
    "misrated loads": "New Load.w bus1=c.1 phases=1 kv=0.4 kw=20 model=2\n"
    "New Load.v bus1=c.2 phases=1 kv=0.4 kw=9",
    "storage": "New Storage.s bus1=c.1 phases=1 kv=0.23 kwrated=9 kwhrated=20 state=discharging",
    "odd names": 'New "Load.my house" 1 c.1.0 0.23 (4 5 +)\nNew object=Load.a.b like=h1 bus1=c.2',
}


def results(dss, feeder):
    voltage_v, current_a = [], []
    for name in feeder.loads.names:
        dss.Loads.Name(name)
        volts = np.array(dss.CktElement.Voltages()).view(complex)
        voltage_v.append(abs(volts[0] - volts[1 if dss.Loads.IsDelta() else -1]))
    for name in feeder.lines.names:
        dss.Lines.Name(name)
        current_a.append(np.reshape(dss.CktElement.CurrentsMagAng()[::2], (2, -1))[0].max())
    return voltage_v, current_a


def assert_matches(dss, feeder, flow, step=0):
    voltage_v, current_a = results(dss, feeder)
    np.testing.assert_allclose(flow.voltage_v[:, step], voltage_v, rtol=5e-5)
    np.testing.assert_allclose(flow.line_current_a[:, step], current_a, rtol=1e-3, atol=0.01)


def drive(dss, feeder, power, step):
    for row, home in enumerate(feeder.homes):
        dss.Loads.Name(feeder.loads.names[home])
        dss.Loads.kW(power.kw[row, step])
        dss.Loads.kvar(power.kvar[row, step])
    dss("solve")


def test_each_kind_of_feeder_under_import_and_export(
    model_name, read_model, heavy_power, plain_opendss
):
    feeder, dss = read_model(model_name), plain_opendss(model_name)
    assert len(feeder.loads) == dss.Loads.Count()
    assert not feeder.problems
    power = heavy_power(feeder)
    flows = [make_engine(name, feeder).solve(power) for name in ("batch", "opendss")]
    for step in range(power.steps):
        for changer in feeder.tap_changers:
            dss(f"edit {changer.element} wdg={changer.winding} tap={changer.tap}")
        drive(dss, feeder, power, step)
        for flow in flows:
            assert_matches(dss, feeder, flow, step)


@pytest.mark.parametrize("addition", ADDITIONS)
def test_each_kind_of_element_at_its_own_power(addition, models, read_model, plain_opendss):
    text = models["street"] + ADDITIONS[addition]
    feeder, dss = read_model(text), plain_opendss(text)
    assert len(feeder.loads) == dss.Loads.Count()
    for name in ("batch", "opendss"):
        assert_matches(dss, feeder, make_engine(name, feeder).solve(OWN_POWER))


@pytest.mark.parametrize(
    "changes",
    [
        {"lv.1.2.3.4": "lv.1.2.3.0", "New Reactor.star": "!"},
        {"lv.1.2.3.4": "lv.1.2.3.0", "New Reactor": "!"},
        {"sourcebus lv.1.2.3.4": "sourcebus lv"},
        {"New Reactor": "!"},
    ],
    ids=["earthed at both ends", "earthed at the source", "joined by the earth", "unearthed"],
)
def test_every_way_of_earthing_a_neutral(changes, models, read_model, plain_opendss):
    text = models["four-wire"]
    for old, new in changes.items():
        text = text.replace(old, new)
    feeder = read_model(text)
    assert not feeder.dead_loads
    assert_matches(plain_opendss(text), feeder, make_engine("batch", feeder).solve(OWN_POWER))


def test_four_wire_homes_are_judged_phase_to_neutral(read_model):
    feeder = read_model("four-wire")
    ends = [feeder.loads.legs.plus[1], feeder.loads.legs.minus[1]]
    flow = make_engine("batch", feeder).solve(Power(np.array([[0.0], [15], [0], [0]])), ends)
    phase_v, neutral_v = flow.node_voltage_v[:, 0]
    assert abs(neutral_v) > 5
    assert flow.voltage_v[1, 0] == pytest.approx(abs(phase_v - neutral_v), rel=1e-5)


def test_a_frequency_stated_after_the_circuit_still_holds(models, read_model, street):
    late = models["sixty hertz"].replace("New Tr", "Set DefaultBaseFreq=50\nNew Tr")
    feeder = read_model(late)
    assert (feeder.frequency_hz, read_model("sixty hertz").frequency_hz) == (50, 60)
    np.testing.assert_allclose(feeder.nodes.no_load_v, street.nodes.no_load_v)


def test_voltage_bases_come_from_the_transformers(read_model):
    feeder = read_model("centre-tapped")
    assert sorted(set(feeder.nodes.base_v.round())) == [120, 7200]
    assert feeder.loads.is_home.all()


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_shapes_fall_on_their_own_steps(engine, models, read_model):
    feeder = read_model(
        models["street"] + "New Loadshape.ends npts=4 interval=0.5 mult=[10 0 0 20]\n"
        "New Load.shop bus1=c kv=0.4 kw=1 pf=1 yearly=ends\n"
        "New Loadshape.sun npts=4 interval=0.5 mult=[0 0.5 1 0]\n"
        "New PVSystem.big bus1=c kv=0.4 pmpp=8 kva=6 daily=sun\n"
        "New PVSystem.small bus1=c kv=0.4 pmpp=4 kva=3 daily=sun",
        not_homes=["shop"],
    )
    flow = make_engine(engine, feeder).solve(Power(np.zeros((6, 5)), hours=np.arange(5) / 2))
    drawn_kw = flow.transformer_kw[0] - flow.loss_kw
    np.testing.assert_allclose(drawn_kw, [10, -6, -9, 20, 10], atol=2e-3)
    assert len(feeder.generators.shapes) == 1


@pytest.mark.parametrize(
    "curve",
    [
        "npts=2 points=[0 0.5 1 1]",
        "points=(0, 0.5, 1, 1)",
        "npts=2\n~ points=[0,0.5 1,1 2,9]",
        "xarray=[0 1] yarray=[0.5 1]",
    ],
)
def test_a_pv_system_follows_its_efficiency_curve_however_written(models, read_model, curve):
    feeder = read_model(
        f"{models['street']}New XYCurve.e {curve}\n"
        "New PVSystem.p bus1=c kv=0.4 kva=10 pmpp=10 irradiance=0.6 effcurve=e"
    )
    assert feeder.generators.kw == pytest.approx([-6 * 0.8])


def test_two_feeders_do_not_share_a_circuit(read_model, heavy_power):
    engines = [make_engine("opendss", read_model(name)) for name in ("street", "four-wire")]
    first, second = (
        [engine.solve(heavy_power(engine.feeder)).voltage_v for engine in engines] for _ in range(2)
    )
    for before, after in zip(first, second, strict=True):
        np.testing.assert_array_equal(before, after)


def test_protection_neither_trips_nor_recloses(models, read_model):
    feeder = read_model(
        models["street"] + "New Fuse.small monitoredobj=line.a ratedcurrent=0.01 action=close\n"
        "New Fuse.pulled monitoredobj=line.drop action=open\nSolve"
    )
    assert feeder.dead_loads == ("h6",)
    assert make_engine("opendss", feeder).solve(OWN_POWER).voltage_v.min() > 225


def test_a_line_of_no_length_is_a_closed_switch(models, read_model):
    line = "New Line.z bus1=b bus2=z linecode=main length=0\nNew Load.b bus1=b.1 phases=1 kv=0.23"
    feeder = read_model(models["street"] + line + EXTRA_HOME)
    voltage_v = make_engine("batch", feeder).solve(OWN_POWER).voltage_v
    assert voltage_v[-1] == pytest.approx(voltage_v[-2], rel=1e-5)
    assert any("zero length" in note for note in feeder.assumptions)


def test_a_misrated_load_takes_the_voltage_of_its_bus(models, read_model):
    feeder = read_model(models["street"] + "New Load.unrated bus1=c.1 phases=1 kw=9 pf=1")
    assert feeder.loads.nominal_v[-1] == pytest.approx(400 / 3**0.5)
    assert "unrated (12,470 V on 231 V)" in feeder.problems[0]
    flow = make_engine("opendss", feeder).solve(OWN_POWER)
    assert flow.transformer_kw[0] - flow.loss_kw == pytest.approx(15, abs=1e-3)


def test_rounding_on_an_unearthed_winding_is_not_taken_for_no_solution(
    models, read_model, plain_opendss
):
    text = models["street"] + (
        "New Load.z bus1=y conn=delta kv=0.4 kw=9\n"
        "New Generator.z bus1=y.1.2 phases=1 conn=delta kv=0.4 kw=7\n"
        "New Transformer.z buses=[c y] conns=[wye delta] kvs=[0.4 0.4] kvas=[50 50]"
    )
    feeder = read_model(text + " ppm_antifloat=1e-6")
    assert_matches(plain_opendss(text), feeder, make_engine("opendss", feeder).solve(OWN_POWER))


def test_loads_to_earth_on_an_unearthed_winding_are_named(models, read_model):
    feeder = read_model(models["street"].replace("[delta wye]", "[wye delta]"))
    assert "has none, so there may be no solution: h1, h2" in feeder.problems[0]


def test_loads_at_the_source_need_no_line(read_model):
    feeder = read_model("New Circuit.c bus1=s basekv=0.4\nNew Load.a bus1=s kv=0.4 kw=1")
    assert check_feeder(feeder).voltage_pu == pytest.approx((1, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("element", "name"),
    [
        ("New Generator.g bus1=c kv=0.4 kw=10 model=3 maxkvar=1 minkvar=-1", "generator.g"),
        (
            "New PVSystem.p bus1=c kv=0.4 kva=9 pmpp=8\n"
            "New XYCurve.v npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
            "New InvControl.i mode=voltvar vvc_curve1=v",
            "invcontrol.i",
        ),
    ],
)
def test_batch_names_what_only_opendss_can_model(element, name, models, read_model):
    feeder = read_model(models["street"] + element)
    with pytest.raises(FeederError, match=rf"cannot model {name}\.\nUse the opendss engine"):
        make_engine("batch", feeder)
    with pytest.raises(FeederError, match="cannot model"):
        BatchEngine(feeder)
    assert make_engine("opendss", feeder).solve(OWN_POWER).solved.all()


def test_a_store_under_inverter_control_is_idle_in_a_study_and_only_there(models, read_model):
    store = "New Storage.s phases=1 bus1=b.2 kv=0.23 kwrated=5 kwhrated=13.5 state=discharging\n"
    control = "New XYCurve.flat npts=2 xarray=[0.5 1.5] yarray=[0 0]\n"
    control += "New InvControl.i mode=voltvar vvc_curve1=flat\n"
    plain, controlled = (
        make_engine("opendss", read_model(models["street"] + text))
        for text in (store, store + control)
    )
    kw = np.ones((len(plain.feeder.homes), 1))
    for power in (Power(kw, hours=np.zeros(1), sun=np.zeros(1)), Power(kw)):
        found, expected = (one.solve(power).transformer_kw for one in (controlled, plain))
        np.testing.assert_allclose(found, expected, atol=0.01)
