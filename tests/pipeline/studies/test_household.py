import numpy as np
import pandas as pd
import pytest

from pipeline import StudyError, run_study
from pipeline.studies.household.cash import HouseholdCash
from pipeline.studies.household.graph import list_purchases, routes
from pipeline.studies.household.savings import given_savings
from rov import solve

KIND = "household"
SMALL = {"valuation.paths": 200, "valuation.hindsight": False}
CERTAIN = {f"{name}.volatility": 0 for name in ("electricity", "pv", "battery")} | SMALL

# Worked out apart from this code: rigid in closed form, the rest by dynamic programming on a grid.
REFERENCE = {
    "rigid": [4571, 6213, 3030, 4319, -889],
    "single": [5364, 7559, 5942, 7842, 6473],
    "compound": [5364, 7559, 6120, 8082, 8082],
}


@pytest.fixture(scope="module")
def paper(example, tmp_path_factory):
    study = example(KIND, {"valuation.paths": 20_000})
    return run_study(study, tmp_path_factory.mktemp("household")).summary


def column(summary, way):
    return [each[way] for each in summary["systems"].values()]


def test_values_match_the_reference(paper):
    assert column(paper, "rigid") == pytest.approx(REFERENCE["rigid"], abs=1)
    assert column(paper, "single") == pytest.approx(REFERENCE["single"], rel=0.01)
    assert column(paper, "compound") == pytest.approx(REFERENCE["compound"], rel=0.01)
    assert paper["option_value"] == pytest.approx(8082, rel=0.01)
    shares = list(paper["final_states"].values())
    assert shares == pytest.approx([0, 0, 0.298, 0, 0.699, 0.002], abs=0.02)


def test_values_are_near_the_published_ones(paper, published):
    # The tolerances are the gaps that docs/papers.md lists as unexplained.
    table = published["household"]
    assert column(paper, "rigid")[:2] == pytest.approx(table["rigid"][:2], abs=50)
    assert column(paper, "rigid")[2:] == pytest.approx(table["rigid"][2:], abs=350)
    assert column(paper, "single") == pytest.approx(table["single"], rel=0.11)
    assert column(paper, "compound") == pytest.approx(table["compound"], rel=0.08)


def test_hindsight_is_worth_more_than_any_policy(paper):
    hindsight = paper["hindsight"]
    assert hindsight["value"] == pytest.approx(8208, rel=0.01)  # a separate simulation's
    assert hindsight["value"] > paper["option_value"] + 3 * hindsight["error"]


def test_the_paper_s_graph_has_14_moves_and_23_routes(example):
    purchases = list_purchases(example(KIND))
    assert (len(purchases), len(list(routes(purchases)))) == (14, 23)


def test_no_volatility_gives_the_best_fixed_plan(example):
    study = example(KIND, CERTAIN)
    cash, purchases = HouseholdCash(study, given_savings(study)[1]), list_purchases(study)

    def best(state, year):
        if year > 10:
            return 0
        now = cash.paths.at(year)
        buying = (
            np.exp(-0.05 * year) * cash.expected(each, now)[0] + best(each.target, year + 1)
            for each in purchases
            if each.source == state
        )
        return max([best(state, year + 1), *buying])

    assert solve(cash.project(purchases)).value == pytest.approx(best("Nothing", 0))


def test_a_user_s_own_graph(example, evaluate):
    changes = {
        "choices.systems": [
            {"pv": "Pmax", "saving": 0.65},
            {"pv": "Pmax", "battery": "Bmin", "saving": 0.9},
        ],
        "choices.moves": [{"from": "Nothing", "to": "Pmax"}, {"from": "Pmax", "to": "Pmax+Bmin"}],
    }
    summary, tables, _ = evaluate(example(KIND, SMALL | changes))
    assert column(summary, "rigid") == [pytest.approx(6213, abs=1), None]
    assert tables["routes"]["route"].iloc[0] == "Pmax → Pmax+Bmin"
    assert tables["routes"]["share"] @ tables["routes"]["value"] == pytest.approx(
        summary["option_value"]
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"choices.moves": [{"from": "Pmax", "to": "Pmin"}]}, "shrink neither"),
        ({"choices.moves": [{"from": "Nothing", "to": "Pmin"}]}, "no chain of moves leads"),
        ({"choices.systems": [{"pv": "Big", "saving": 0.5}]}, "pv.sizes has Pmin, Pmax"),
        ({"choices.systems": [{"pv": "Pmin"}]}, "needs a saving, or give meter.files"),
        ({"valuation.horizon_years": 10}, "later than last_purchase_year"),
        ({"battery.drift": [-0.1]}, "a year for each drift"),
    ],
)
def test_inputs_with_no_solution_are_refused(example, evaluate, changes, reason):
    with pytest.raises(StudyError, match=reason):
        evaluate(example(KIND, changes))


@pytest.fixture
def metered(example, evaluate, tmp_path):
    """Study a home that always draws 1 kW, and whose 2 kW of PV make 2 kW from 10:00 to 14:00."""

    def run(edit=lambda rows: rows, changes=None):
        time = pd.date_range("2023-01-01", "2023-12-31 23:00", freq="h")
        rows = pd.DataFrame({"Start time": time, "Demand (kW)": 1.0})
        rows["PV (kW)"] = 2.0 * time.hour.isin(range(10, 14))
        edit(rows).to_csv(tmp_path / "home.csv", index=False)
        keys = {"meter.files": [str(tmp_path / "home.csv")], "meter.pv_size_kw": 2}
        keys |= {"tariff": {"import_price": 0.3, "export_price": 0.05, "periods": []}}
        return evaluate(example(KIND, SMALL | keys | (changes or {})))[0]

    return run


def test_savings_come_from_the_meter_file_whatever_its_gaps(metered):
    summary = metered(lambda rows: rows.drop(range(1000, 1300)))
    pv_alone = 4 * 0.3 + 4 * 2 * 0.05
    battery = 3.2 * 0.95 * 0.3 - 3.2 / 0.95 * 0.05
    assert summary["yearly_bill"] == pytest.approx(365.25 * 24 * 0.3)
    savings = column(summary, "yearly_saving")
    assert savings[0] == pytest.approx(365.25 * pv_alone)
    assert savings[2] == pytest.approx(365.25 * (pv_alone + battery), rel=1e-3)
    assert "1,461 kWh from each kW of PV" in summary["notices"]


def test_a_home_with_no_pv_can_borrow_a_simulated_roof(metered):
    def without_pv(rows):
        return rows.drop(columns="PV (kW)")

    with pytest.raises(StudyError, match="has no PV readings"):
        metered(without_pv)
    changes = {"meter.pv_from": "builtin:sydney", "tariff.export_price": 0.3}
    summary = metered(without_pv, changes)
    kwh_per_kw = column(summary, "yearly_saving")[0] / 0.3 / 3
    assert 1100 < kwh_per_kw < 1600
    assert "no PV data" not in summary["notices"]


def net_metered(rows):
    net = rows.pop("Demand (kW)") - rows.pop("PV (kW)")
    return rows.assign(**{"Import (kW)": net.clip(lower=0), "Export (kW)": (-net).clip(lower=0)})


@pytest.mark.parametrize(
    ("edit", "changes", "reason"),
    [
        (lambda rows: rows[:4000], {}, "0 whole days of demand and PV in July"),
        (net_metered, {}, "a net meter's imports and exports"),
        (lambda rows: rows, {"meter.pv_size_kw": 0.5}, "which no roof does"),
    ],
)
def test_readings_that_would_misprice_pv_are_refused(metered, edit, changes, reason):
    with pytest.raises(StudyError, match=reason):
        metered(edit, changes)


def test_a_real_home(example, evaluate, data):
    meter = {"files": [str(data / "meters/ausgrid-sample/customer-12.csv")], "unit": "kW"}
    meter |= {"timezone": "Australia/Sydney", "stamps": "start"}
    summary = evaluate(example(KIND, SMALL | {"meter": meter}))[0]
    small, large, small_stored, large_stored, largest = column(summary, "yearly_saving")
    assert 0 < small < large < large_stored < largest
    assert small < small_stored
    assert "default time-of-use [tariff]" in summary["notices"]
