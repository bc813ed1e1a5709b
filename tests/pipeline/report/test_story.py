import pandas as pd
import pytest

from pipeline.planning.report_story import _problem


def problem(today, overloaded=(0, 0), outside_band=(0, 0)):
    """What is said of 100 homes, from today's means and two years' chances of passing a limit."""
    today = {"line_at_risk_kwh": 0, "homes_high": 0, **today}
    measures = pd.DataFrame({"measure": today.keys(), "today": today.values()})
    years = {"overloaded_without_batteries": overloaded, "outside_band": outside_band}
    return _problem(
        {
            "measures": measures.assign(last_year=measures["today"]),
            "decision_years": pd.DataFrame({"year": [1, 2], **years}),
            "transformers": pd.DataFrame({"rating_kva": [100, 100]}),
            "homes": pd.DataFrame(index=range(100)),
        }
    )


def test_a_problem_that_most_years_have_is_not_said_to_start_later():
    said = problem({"homes_low": 12}, outside_band=(0.9, 1))
    assert said == "Voltage is too low at 12 of the 100 homes."


@pytest.mark.parametrize(
    ("chance", "often"),
    [(0.5, "about one year in 2"), (0.1, "about one year in 10"), (0, "rare years")],
)
def test_a_problem_that_only_some_years_have_says_how_often(chance, often):
    assert problem({"homes_low": 12}, outside_band=(chance, 0.6)) == (
        f"Voltage leaves its band in {often}. On average, it is too low at 12 of the 100 homes. "
        "With nothing done, a voltage problem is likely from year 2."
    )
    assert problem({"line_at_risk_kwh": 80}, overloaded=(chance, 0.6)) == (
        f"The feeder is already overloaded in {often}. On average, 80 kWh of demand a year is at "
        "risk in lines. With nothing done, overload is likely from year 2."
    )
