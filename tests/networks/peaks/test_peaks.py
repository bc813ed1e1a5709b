from dataclasses import replace

import numpy as np
import pytest

import hem
import profiles
from networks import (
    FeederError,
    FeederSettings,
    InverterSettings,
    Placement,
    Pool,
    make_engine,
    placement_power,
    read_feeder,
    yearly_peaks,
)
from networks.batch.program import evaluate
from networks.peaks import bounds, screen, yearly
from networks.peaks.bounds import yearly_bound
from networks.peaks.households import to_households
from networks.peaks.monitoring import monitor_all
from networks.peaks.screen import Screen

FREE = InverterSettings()
CONTROLS = {
    "free": FREE,
    "limited": InverterSettings(export_limit_kw=3),
    "sensing": InverterSettings(volt_var=True, volt_watt=True),
}
TIGHT_RATINGS = {"line_ratings": {"main": 45}, "line_rating_a": 30}
AMPLE_RATINGS = {"line_ratings": {"main": 1e4}, "line_rating_a": 1e4}


@pytest.fixture(scope="module")
def pool():
    rng, model = np.random.default_rng(0), replace(profiles.builtin_households(), weather=None)
    traces = model.sample(model.draw_homes(60, rng, 5.5), model.spanning_weather(1, rng)[0])
    batteries, prices = (
        hem.BatteryRange().for_pv(traces.pv_size_kw),
        hem.Tariff().prices(traces.time),
    )
    battery_kw = [
        hem.SelfConsumption()
        .schedule(
            hem.Problem(
                level * traces.demand_kw, traces.pv_kw, traces.pv_size_kw, batteries, prices
            )
        )
        .battery_kw
        for level in (1, 2)
    ]
    return Pool(traces.demand_kw, traces.pv_kw, traces.pv_size_kw, np.array(battery_kw), [1, 2])


def placements(feeder, pool, scales=(0.7, 1.0, 1.4)):
    """Cases that gain batteries and then lose some, with less PV as demand grows."""
    rng, homes = np.random.default_rng(1), len(feeder.homes)
    made = []
    for scale in scales:
        has_pv = rng.random(homes) < 1.7 - scale
        has_battery = has_pv & (rng.random(homes) < np.array([[0], [1], [0.5]]))
        made.append(
            Placement(rng.integers(len(pool.pv_kw), size=homes), scale, has_pv, has_battery)
        )
    return made


def line_peaks_a(engine, pool, placed):
    """From whole years, without `yearly_peaks`, shape (case, line)."""
    cases = [(one, case) for one in placed for case in range(one.cases)]
    flows = (engine.solve(placement_power(engine.feeder, pool, *case)) for case in cases)
    return np.array([np.nanmax(flow.line_current_a, axis=1) for flow in flows], float)


def rated(engine, rating_a):
    lines = replace(engine.feeder.lines, rating_a=rating_a)
    return make_engine("batch", replace(engine.feeder, lines=lines), engine.inverters)


def assert_screen_misses_nothing(engine, pool, placed):
    screened, whole = (yearly_peaks(engine, pool, placed, flag) for flag in (False, True))
    np.testing.assert_allclose(screened.transformer_kva, whole.transformer_kva, rtol=1e-4)
    np.testing.assert_allclose(screened.overloaded_length_m, whole.overloaded_length_m, rtol=0.01)
    np.testing.assert_array_equal(screened.unsolved_steps, whole.unsolved_steps)
    return screened, whole


def test_whole_years_are_the_maxima_of_the_flow(read_model, pool):
    feeder = read_model("two transformers", no_load_voltage_v=250, **TIGHT_RATINGS)
    engine, placed = make_engine("batch", feeder, CONTROLS["sensing"]), placements(feeder, pool)
    peaks = yearly_peaks(engine, pool, placed, whole_years=True)
    for row, (placement, case) in enumerate((one, case) for one in placed for case in range(3)):
        flow = engine.solve(placement_power(feeder, pool, placement, case))
        overloaded = flow.line_current_a.max(axis=1) > feeder.lines.rating_a
        loading = flow.worst_winding_kva / feeder.transformers.rating_kva[:, None]
        np.testing.assert_array_equal(
            peaks.transformer_kva[row], flow.worst_winding_kva.max(axis=1)
        )
        assert peaks.overloaded_length_m[row] == pytest.approx(overloaded @ feeder.lines.length_m)
        assert peaks.peak_step[row] == loading.max(axis=0).argmax()
        assert peaks.curtailed_kwh[row] == pytest.approx(flow.curtailed_kw.sum() / 2, rel=1e-4)
    assert len(set(peaks.overloaded_length_m)) > 1


@pytest.mark.parametrize("control", CONTROLS)
def test_candidate_steps_give_the_peaks_of_whole_years(read_model, model_name, pool, control):
    ratings = TIGHT_RATINGS if model_name not in ("four-wire", "centre-tapped") else {}
    feeder = read_model(model_name, **ratings)
    engine, placed = make_engine("batch", feeder, CONTROLS[control]), placements(feeder, pool)
    assert_screen_misses_nothing(engine, pool, placed)
    peak_a = line_peaks_a(engine, pool, placed)
    rating_a = (peak_a.min(axis=0) + peak_a.max(axis=0)) / 2
    screened, _ = assert_screen_misses_nothing(rated(engine, rating_a), pool, placed)
    overloaded = peak_a > rating_a
    assert overloaded.any() and not overloaded.all()
    np.testing.assert_allclose(screened.overloaded_length_m, overloaded @ feeder.lines.length_m)
    if model_name != "regulator":  # whose constant mill puts most steps near the peak
        assert screened.solved_steps.mean() < 0.1 * pool.steps


def test_added_demand_is_unscaled_at_unity_and_the_screen_sees_it(street, pool):
    added_kw = np.zeros_like(pool.demand_kw)
    added_kw[:, 9000] = 11  # every car's timer
    plugged, engine = replace(pool, added_kw=added_kw), make_engine("batch", street)
    placed = placements(street, pool, [0.7])
    before, after = (placement_power(street, one, placed[0], 0) for one in (pool, plugged))
    np.testing.assert_allclose(after.kw - before.kw, added_kw[placed[0].trace], atol=1e-5)
    np.testing.assert_array_equal(after.kvar, before.kvar)
    assert (yearly_peaks(engine, plugged, placed).peak_step == 9000).all()
    assert_screen_misses_nothing(engine, plugged, placed)


@pytest.mark.parametrize("disconnect_v", [None, 248], ids=["connected", "disconnecting"])
def test_peaks_are_found_when_another_load_moves_the_taps(read_model, models, pool, disconnect_v):
    """The homes are by the regulator, so their voltage follows the mill's shifts, and not them."""
    text = models["regulator"].replace("Solve", "") + (
        "Edit RegControl.boost r=8 x=4 ctprim=30 vreg=118\n"
        "New Loadshape.shifts npts=5 interval=7 mult=[0.1 1 0.4 0.9 0]\n"
        "Edit Load.mill yearly=shifts"
    )
    feeder = read_model(text)
    engine = make_engine("batch", feeder, InverterSettings(disconnect_v=disconnect_v))
    placed = placements(feeder, pool, (0.3, 1.0))
    assert_screen_misses_nothing(engine, pool, placed)
    for one in placed:
        rating_a = 0.9999 * line_peaks_a(engine, pool, [one])[0]
        peaks = yearly_peaks(rated(engine, rating_a), pool, [one])
        assert peaks.overloaded_length_m[0] == pytest.approx(feeder.lines.length_m.sum())


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("strengthen", [0.3, 1])
def test_a_line_barely_over_its_rating_at_one_step_is_found(read_model, pool, control, strengthen):
    feeder = read_model("two transformers", strengthen=strengthen, no_load_voltage_v=245)
    engine = make_engine("batch", feeder, CONTROLS[control])
    for one in placements(feeder, pool, (0.3, 0.5, 0.7, 0.9, 1.1)):
        for case, peak_a in enumerate(line_peaks_a(engine, pool, [one])):
            peaks = yearly_peaks(rated(engine, 0.9999 * peak_a), pool, [one])
            assert peaks.overloaded_length_m[case] == pytest.approx(feeder.lines.length_m.sum())


@pytest.mark.parametrize("direction", [1, -1], ids=["import", "export"])
@pytest.mark.parametrize("shorten_above", [0, np.inf])
def test_a_peak_that_is_estimated_second_is_found(street, monkeypatch, direction, shorten_above):
    monkeypatch.setattr(screen, "_WORTH_SHORTENING", shorten_above)
    # h1 is near the transformer and h6 far from it, so its losses add to import and cut export.
    first, second = (0, 5)[::direction]
    kw = np.zeros((6, 480))
    kw[first, 100], kw[second, 300] = 15, 14.9
    demand_kw, pv_kw = np.maximum(direction * kw, 0), np.maximum(-direction * kw, 0)
    pool = Pool(demand_kw, pv_kw, np.full(6, 15), 0 * kw[None], [1])
    placed = [Placement(np.arange(6), 1, np.ones(6, bool), np.zeros((1, 6), bool))]
    engine = make_engine("batch", street)
    assert Screen(street, FREE, pool, placed).peak_step[0, 0, int(direction < 0)] == 100
    screened, _ = assert_screen_misses_nothing(engine, pool, placed)
    assert screened.peak_step.item() == 300

    peak_a = line_peaks_a(engine, pool, placed)[0]
    engine = rated(engine, np.where(peak_a > 1, 0.999 * peak_a, 1))
    length_m = yearly_peaks(engine, pool, placed).overloaded_length_m.item()
    assert length_m == pytest.approx(street.lines.length_m[peak_a > 1].sum())


def two_steps(near_kw, far_kw, pv_size_kw=15):
    """h1, near the transformer, at step 100, and h6, far from it on the same phase, at step 300."""
    kw = np.zeros((6, 480))
    kw[0, 100], kw[5, 300] = near_kw, far_kw
    pool = Pool(np.maximum(kw, 0), np.maximum(-kw, 0), np.full(6, pv_size_kw), 0 * kw[None], [1])
    return pool, [Placement(np.arange(6), 1, np.ones(6, bool), np.zeros((1, 6), bool))]


@pytest.mark.parametrize("control", ["free", "sensing"])
@pytest.mark.parametrize(("near_kw", "far_kw"), [(15, 14.7), (15, 14.5), (30, 27.6)])
def test_a_smaller_load_whose_losses_make_the_peak_is_found(read_model, near_kw, far_kw, control):
    engine = make_engine("batch", read_model("street", **AMPLE_RATINGS), CONTROLS[control])
    screened, _ = assert_screen_misses_nothing(engine, *two_steps(near_kw, far_kw))
    assert screened.peak_step.item() == 300


def test_a_smaller_export_whose_volt_var_makes_the_peak_is_found(read_model):
    feeder = read_model("street", no_load_voltage_v=240, **AMPLE_RATINGS)
    engine = make_engine("batch", feeder, InverterSettings(volt_var=True))
    screened, _ = assert_screen_misses_nothing(engine, *two_steps(-15, -13, pv_size_kw=50))
    assert screened.peak_step.item() == 300


def test_a_peak_after_sunset_is_found_though_volt_var_flatters_the_day(read_model):
    """At 252 V the estimate has h1 absorbing kvar in faint sun, which its sag puts a stop to."""
    pool, placed = two_steps(27, 26, pv_size_kw=30)
    pool.pv_kw[0, 100] = 0.01
    feeder = read_model("street", no_load_voltage_v=252, **AMPLE_RATINGS)
    engine = make_engine("batch", feeder, InverterSettings(volt_var=True))
    assert Screen(feeder, engine.inverters, pool, placed).peak_step[0, 0, 0] == 100
    screened, _ = assert_screen_misses_nothing(engine, pool, placed)
    assert screened.peak_step.item() == 300


def test_shortened_equations_give_the_same_estimates(read_model, model_name):
    gauging, rng = monitor_all(read_model(model_name)).gauging, np.random.default_rng(0)
    kept = rng.random(len(gauging.watch)) < 0.4
    kept[0] = True
    kva = rng.normal(size=gauging.to_inputs.shape[1]) + 0j

    def estimates(one):
        return evaluate(one.equations, np.append(1, (one.to_inputs @ kva)[1:]))[one.variable]

    shorter = gauging.only(kept)
    np.testing.assert_allclose(estimates(shorter), estimates(gauging)[kept], atol=1e-9)
    assert shorter.equations.nnz <= gauging.equations.nnz


def test_work_split_into_small_parts_gives_the_same_peaks(read_model, pool, monkeypatch):
    feeder = read_model("two transformers", **TIGHT_RATINGS)
    engine, placed = make_engine("batch", feeder, CONTROLS["sensing"]), placements(feeder, pool)
    whole = yearly_peaks(engine, pool, placed, whole_years=True)
    monkeypatch.setattr(yearly, "_SOLVE_SIZE", 1)
    monkeypatch.setattr(yearly, "_SCAN_CASES", 6)
    monkeypatch.setattr(screen, "_WORTH_SHORTENING", 0)
    parted = yearly_peaks(engine, pool, placed)
    for name in ("transformer_kva", "overloaded_length_m", "peak_step"):
        np.testing.assert_array_equal(getattr(parted, name), getattr(whole, name))


def test_one_failure_that_was_not_foreseen_leads_to_the_rest(read_model, monkeypatch):
    # Far h6 fails twice, once near the peak. Near h1 sets the peak, which has a solution.
    feeder, kw = read_model("street", **AMPLE_RATINGS), np.zeros((6, 480))
    kw[0, 100], kw[5, [200, 300]] = 90, (89.9, 70)
    pool = Pool(kw, 0 * kw, np.zeros(6), 0 * kw[None], [1])
    placed = [Placement(np.arange(6), 1, np.zeros(6, bool), np.zeros((1, 6), bool))]
    monkeypatch.setattr(bounds, "stressed_steps", lambda *_: np.zeros((1, 480), bool))
    screened, _ = assert_screen_misses_nothing(make_engine("batch", feeder), pool, placed)
    assert (screened.unsolved_steps.item(), screened.solved_steps.item()) == (2, 480)


@pytest.mark.parametrize(
    ("path", "settings", "control"),
    [
        ("enwl/network_17/Feeder_6", {"strengthen": 3, "line_rating_a": 130}, "free"),
        ("four-wire/network N", {}, "free"),
        ("csiro/G", {"line_rating_a": 130}, "limited"),
        # At 252 V Volt/Var absorbs all day, so estimates rank the evening's steps wrongly.
        ("ieee/LVTestCase", {}, "sensing"),
    ],
)
def test_candidate_steps_do_so_on_public_feeders(data, pool, path, settings, control):
    feeder = read_feeder(data / "feeders" / path / "Master.dss", FeederSettings(**settings))
    engine = make_engine("batch", feeder, CONTROLS[control])
    _, whole = assert_screen_misses_nothing(engine, pool, placements(feeder, pool))
    assert whole.overloaded_length_m.any()


def test_steps_with_no_solution_are_all_found_and_count_towards_the_peak(read_model, pool):
    feeder = read_model("street", strengthen=0.1)
    engine, placed = make_engine("batch", feeder), placements(feeder, pool, [1.6])
    screened, _ = assert_screen_misses_nothing(engine, pool, placed)
    power = placement_power(feeder, pool, placed[0], 0)
    assert screened.unsolved_steps[0] == np.count_nonzero(~engine.solve(power).solved) > 0
    assert screened.transformer_kva[0, 0] >= (power.kw - power.pv_kw).sum(axis=0).max()


@pytest.mark.parametrize("step", [0, 31, 32, 17_503, 17_504, 17_519])
def test_a_spike_is_found_wherever_it_falls(street, step):
    demand_kw = np.ones((1, 17_520))
    demand_kw[0, step] = 1.3
    pool = Pool(demand_kw, 0 * demand_kw, [0], 0 * demand_kw[None], [1])
    nobody = np.zeros((1, 6), dtype=bool)
    peaks = yearly_peaks(
        make_engine("batch", street), pool, [Placement([0] * 6, 1, *nobody, nobody)]
    )
    assert (peaks.peak_step.item(), peaks.solved_steps.item()) == (step, 1)


def test_loads_that_are_not_homes_bring_their_own_peaks(read_model, models, pool):
    shape = " ".join("9" if hour == 99 else "0.1" for hour in range(8760))
    mill = f"New Loadshape.once npts=8760 interval=1 mult=[{shape}]\n"
    mill += "New Load.mill bus1=c kv=0.4 kw=10 yearly=once"
    feeder = read_model(models["street"] + mill, not_homes=("mill",))
    engine = make_engine("batch", feeder)
    screened, _ = assert_screen_misses_nothing(engine, pool, placements(feeder, pool))
    assert set(screened.peak_step // 2) == {99}


def test_sampled_curtailment_is_near_the_whole_years(read_model, pool):
    feeder = read_model("street", no_load_voltage_v=252)
    engine = make_engine("batch", feeder, CONTROLS["sensing"])
    placed = placements(feeder, pool, [0.8] * 12)
    screened, whole = assert_screen_misses_nothing(engine, pool, placed)
    assert screened.curtailed_kwh.sum() == pytest.approx(whole.curtailed_kwh.sum(), rel=0.1)


def test_another_engine_finds_the_same_peaks(read_model, pool):
    feeder = read_model("street", **TIGHT_RATINGS)
    batch, opendss = (
        yearly_peaks(make_engine(name, feeder), pool, placements(feeder, pool))
        for name in ("batch", "opendss")
    )
    np.testing.assert_allclose(opendss.transformer_kva, batch.transformer_kva, rtol=1e-3)
    np.testing.assert_array_equal(opendss.overloaded_length_m, batch.overloaded_length_m)


def test_the_scans_agree_with_the_engines_linear_flow(read_model, pool):
    feeder = read_model("loops", line_ratings={"main": 1}, line_rating_a=1)
    (placement,) = placed = placements(feeder, pool, [1.3])
    scanned, steps = Screen(feeder, FREE, pool, placed), np.arange(pool.steps)
    above = scanned.above(0.9 * scanned.peak.max(axis=2, keepdims=True).repeat(2, axis=2))
    gauging = monitor_all(feeder).gauging
    bound_kva = yearly_bound(to_households(feeder, FREE, pool, placed), gauging)
    for case in range(placement.cases):
        power = placement_power(feeder, pool, placement, case)
        flow = make_engine("batch", feeder).linear_flow(power)
        expected = np.vstack([flow.worst_winding_kva, flow.line_current_a[scanned.monitored.line]])
        estimate = scanned.estimate(power, np.full(pool.steps, case), steps)
        np.testing.assert_allclose(np.abs(estimate), expected, rtol=2e-3, atol=0.05)
        np.testing.assert_allclose(scanned.peak[case].max(axis=1), expected.max(axis=1), rtol=2e-3)
        share = (expected / expected.max(axis=1, keepdims=True)).max(axis=0)
        assert above[case, share > 0.903].all()
        assert not above[case, share < 0.897].any()
        bound = np.maximum.reduceat(bound_kva, np.unique(gauging.watch, return_index=True)[1])
        assert np.all(bound * scanned.monitored.unit > 0.998 * expected.max(axis=1))


@pytest.mark.parametrize("gap", [np.nan, -np.inf])
@pytest.mark.parametrize("part", ["demand_kw", "pv_kw", "battery_kw"])
def test_a_pool_with_a_gap_is_refused(street, pool, part, gap):
    kw = getattr(pool, part).copy()
    kw[..., 7, 100] = gap
    with pytest.raises(FeederError, match="Trace 7"):
        yearly_peaks(
            make_engine("batch", street), replace(pool, **{part: kw}), placements(street, pool)
        )
