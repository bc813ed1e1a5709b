"""Models that are easy to read differently from OpenDSS, and those that it cannot survive."""

from pathlib import Path

import numpy as np
import pytest

from networks import FeederError, FeederSettings, Power, make_engine, read_feeder
from networks.opendss import vetting

CASES = Path(__file__).with_name("cases")


def read_case(name):
    return read_feeder(CASES / f"{name}.dss", FeederSettings(homes=["h*"]))


@pytest.mark.parametrize("engine", ["batch", "opendss"])
@pytest.mark.parametrize(
    ("name", "kw"),
    [("actual-loadmult", 41.3), ("hour-shape", 35.2), ("pv-temp", -40.7), ("duplicates", 52.3)],
)
def test_the_transformer_carries_what_it_does_in_opendss(name, kw, engine):
    hours = np.array([8.0, 14.0])
    power = Power(np.zeros((0, 2)), loads=np.zeros(0, dtype=int), hours=hours, step_hours=1)
    flow = make_engine(engine, read_case(name)).solve(power)
    assert flow.transformer_kw[0] == pytest.approx([kw, kw], abs=0.05)


def test_a_length_keeps_its_unit_when_impedances_follow():
    feeder = read_case("units-first")
    assert feeder.lines.length_m.tolist() == [50]
    assert not feeder.problems


def test_duplicates_are_numbered():
    feeder = read_case("duplicates")
    assert feeder.loads.names == ("h1", "shop", "shop~2")
    assert any("load.shop~2" in note for note in feeder.assumptions)


def test_an_old_property_name_is_read_with_an_assumption():
    feeder = read_case("old-invcontrol")
    assert any("vv_refreactivepower as refreactivepower" in note for note in feeder.assumptions)
    assert "batch" not in feeder.refusals


def test_an_unknown_property_matters_only_in_a_control_that_runs(models, read_model):
    text = models["street"] + "New RegControl.r transformer=tx winding=2 vregg=120\n"
    with pytest.raises(FeederError, match="Did you mean vreg"):
        read_model(text)
    assumptions = read_model(text + "Disable RegControl.r").assumptions
    assert any("do not run: regcontrol.r" in note for note in assumptions)


def test_a_stray_nul_is_passed_over_but_one_within_a_word_is_damage(models, read_model):
    assert read_case("stray-nul").lines.length_m.tolist() == [50]
    with pytest.raises(FeederError, match="line 19 has a NUL"):
        read_model(models["street"] + "Load.h1.kw=1\x000")


def test_a_negative_length_is_refused_by_line():
    with pytest.raises(FeederError, match=r"line 3: line\.l1 has a length of -0\.1"):
        read_case("negative-length")


def test_a_line_that_continues_after_like_changes_the_original_and_is_reported(models, read_model):
    feeder = read_model(models["street"] + "New Load.copy like=h1 bus1=c.1\n~ kw=5")
    assert feeder.loads.kw[[0, -1]].tolist() == [5, 1]
    assert "changes the original" in feeder.problems[0]


@pytest.mark.parametrize(
    ("shape", "kw"),
    [
        ("hour=[1 2 4] mult=[2 4 8]", [2, 4, 6, 8, 2]),
        ("hour=[0.5 1 3] mult=[2 4 8]", [3, 6, 8, 3, 6]),
        ("hour=[0 2 4] mult=[2 4 8] interpolation=edge", [2, 2, 4, 4, 2]),
    ],
)
def test_a_shape_with_its_own_hours(models, read_model, shape, kw):
    text = f"{models['street']}New Loadshape.s npts=3 interval=0 {shape}\nLoad.h1.yearly=s"
    loads = read_model(text, not_homes=["h1"]).loads
    assert loads.own_power(np.array([0]), np.arange(5.0), 1)[0][0] == pytest.approx(kw)


@pytest.mark.parametrize("kind", ["Transformer", "AutoTrans"])
def test_a_regulator_that_no_source_reaches_is_left_out(models, read_model, street, kind):
    feeder = read_model(
        f"{models['street']}New {kind}.r buses=[x y] kvs=[12.47 4.16] kvas=[5000 5000]\n"
        "New RegControl.r transformer=r winding=2 ptratio=20"
    )
    assert not feeder.controls
    np.testing.assert_allclose(feeder.nodes.no_load_v, street.nodes.no_load_v)


def test_a_load_with_no_bus_is_dead(models, read_model):
    assert read_model(models["street"] + "CalcVoltageBases\nNew Load.x").dead_loads == ("x",)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Line.a.length=(0 1 -)", "length of -1"),
        ("Line.a.phases=100000", "phases must be from 1 to 100"),
        ("Load.h1.phases=4", "phases must be from 1 to 3"),
        ("Transformer.tx.windings=(1000 1000 *)", "windings must be"),
        ("New Loadshape.s npts=2147483647", "npts must be"),
        ("Load.h1.bus1=a.-1", "a.-1 is not a bus"),
        ("Load.h1.kv=nan", "kv must be"),
        ("Transformer.tx.kvs=[11 -0.4]", "kvs must be"),
        ("Transformer.tx.kvas=[75 0]", "kvas must be"),
        ("New XYcurve.c npts=2 xarray=[0 25] yarray=[1 inf]", "yarray must be"),
        ("New Tshape.t npts=2 interval=1e308 temp=[60 60]", "interval must be"),
        ("Transformer.tx.phases=4", "phases must be from 1 to 3"),
        ("Transformer.tx.normhkva=nan", "not a number"),
        ("New InvControl.x derlist=a", "must start with PVSystem"),
        ("Set DefaultBaseFrequency=nan", "not a frequency"),
        ("New LineGeometry.g wire=w", "nconds before its wire"),
        ('BatchEdit "Load.(h*)*x" kw=1', "repeats too much"),
    ],
)
def test_what_would_crash_or_hang_opendss_is_refused_by_line(models, read_model, line, message):
    with pytest.raises(FeederError, match=f"line 19: .*{message}"):
        read_model(models["street"] + line)


def test_a_feeder_of_too_many_loads_is_refused_before_it_is_parsed(read_model):
    loads = "".join(f"New Load.h{home} bus1=a.1 kv=0.23\n" for home in range(100_001))
    with pytest.raises(FeederError, match="at most 100,000 loads"):
        read_model("Unparsable\n" + loads)


def test_redirects_cannot_multiply_without_end(tmp_path, monkeypatch):
    monkeypatch.setitem(vetting.MOST, "redirects", 100)
    for depth in range(40):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2)
    (tmp_path / "40.dss").touch()
    with pytest.raises(FeederError, match="at most 100 redirects"):
        read_feeder(tmp_path / "0.dss")
