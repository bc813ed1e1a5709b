"""The impact study's report."""

from typing import Any

import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import Band, Block, Chapter, Chart, KeyFigure, Level, Line, Report, Table
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.peak_day import peak_day_blocks
from pipeline.studies.impact.hosting import ANY_LIMIT
from pipeline.studies.impact.settings import DISPATCH, ImpactStudy

_FEW_RUNS = 20
# Each measure's title, unit, and the factor that takes it to that unit.
_MEASURES = {
    "outside_share": ("Homes outside the voltage band", "% of homes", 100),
    "highest_voltage_v": ("Highest voltage of the year", "V", 1),
    "transformer_loading": ("Peak transformer loading", "% of rating", 100),
    "line_loading": ("Peak line loading", "% of rating", 100),
    "overloaded_length_m": ("Overloaded line", "m", 1),
    "unbalance_deviation": ("Peak unbalance: deviation from the mean", "%", 100),
    "unbalance_sequence": ("Peak unbalance: negative over positive sequence", "%", 100),
    "loss_kwh": ("Losses", "MWh a year", 1e-3),
    "curtailed_kwh": ("PV curtailed", "MWh a year", 1e-3),
    "mean_bill": ("Mean household bill", "{currency} a year", 1),
}
_COMPARED = ("outside_share", "transformer_loading", "loss_kwh", "mean_bill")


def describe(study: ImpactStudy, outcome: Outcome) -> Report:
    """Hosting capacity first, then each measure against PV share, the peak day and the checks."""
    cases, hosting = outcome.tables["cases"], outcome.tables["hosting_capacity"]
    policy, impact = cases["policy"].iloc[0], study.impact
    overall = hosting[(hosting["limit"] == ANY_LIMIT) & (hosting["policy"] == policy)]
    fewest, most = overall.iloc[0], overall.iloc[-1]
    measures = [name for name in _MEASURES if cases[name].notna().any()]
    if not study.inverters.active:
        measures.remove("curtailed_kwh")
    own = cases[cases["policy"] == policy]
    by_share = {_batteries(share): rows for share, rows in own.groupby("battery_share")}
    which_year = (
        f"the median run with PV in {impact.pv_shares[-1]:.0%} of homes, with batteries in "
        f"{impact.battery_shares[-1]:.0%} of those"
    )
    voltage = hosting[(hosting["limit"] == "high voltage") & (hosting["policy"] == policy)]
    fails_anyway = fewest["fails_at_once"] >= 0.5 > voltage["fails_at_once"].iloc[0]
    then = _voltage_alone(voltage) if fails_anyway else _helps(study, fewest, most)
    cautions = check_cautions(outcome)
    if impact.runs < _FEW_RUNS:
        cautions.append(f"With only {impact.runs} runs, the ranges are rough: raise impact.runs.")
    return Report(
        title="What PV and batteries do to the feeder",
        finding=f"{_hosts(study, fewest)} {then}",
        figures=[
            KeyFigure(
                f"PV hosted, {_batteries(row['battery_share']).lower()}",
                f"{row['median']:.0%} of homes",
                f"{row['low']:.0%} to {row['high']:.0%} in {impact.confidence:.0%} of runs",
            )
            for _, row in overall.iloc[:: max(len(overall) // 3, 1)].iterrows()
        ],
        chapters=[
            Chapter("Hosting capacity", [_hosting_table(study, hosting[hosting.policy == policy])]),
            Chapter(
                "As PV grows",
                [
                    f"Lines are the median of {impact.runs:,} runs, each a whole year, and bands "
                    f"hold {impact.confidence:.0%} of them. The battery policy is {policy}.",
                    *(_chart(study, name, by_share) for name in measures),
                ],
            ),
            Chapter("Battery policies compared", _comparison(study, cases, hosting)),
            Chapter("Dispatch", _dispatch(study, cases)),
            Chapter("Where the feeder strains", peak_day_blocks(outcome, which_year, study.limits)),
            Chapter("Checks", check_blocks(outcome)),
        ],
        cautions=cautions,
    )


def _batteries(share: float) -> str:
    return f"Batteries in {share:.0%}" if share else "No batteries"


def _hosts(study: ImpactStudy, row: Any) -> str:
    shares = study.impact.pv_shares
    if row["never_fails"] > 0.5:
        return (
            f"The feeder keeps its limits in most runs with PV in up to {shares[-1]:.0%} of homes."
        )
    culprit = f"the {row['binds_first']} limit, most often at {row['where']}"
    if row["fails_at_once"] >= 0.5:
        return f"With PV in {shares[0]:.0%} of homes, most runs already break {culprit}."
    return (
        f"The feeder hosts PV in {row['median']:.0%} of homes ({row['low']:.0%} to "
        f"{row['high']:.0%} in {study.impact.confidence:.0%} of runs) before it breaks {culprit}."
    )


def _helps(study: ImpactStudy, fewest: Any, most: Any) -> str:
    if len(study.impact.battery_shares) == 1:
        return f"That is with batteries in {fewest['battery_share']:.0%} of the PV homes."
    batteries = f"Batteries in {most['battery_share']:.0%} of the PV homes"
    if most["median"] == fewest["median"]:
        return f"{batteries} leave the hosting capacity as it is."
    change = "raise" if most["median"] > fewest["median"] else "lower"
    return f"{batteries} {change} the hosting capacity to {most['median']:.0%} of homes."


def _voltage_alone(voltage: pd.DataFrame) -> str:
    """For a feeder that fails before PV matters, the limit that PV would reach."""
    hosted = " and ".join(
        f"{row['median']:.0%} of homes with {_batteries(row['battery_share']).lower()}"
        for _, row in voltage.iloc[[0, -1]].drop_duplicates("battery_share").iterrows()
    )
    return f"Judged on high voltage alone, it hosts PV in {hosted}."


def _hosting_table(study: ImpactStudy, hosting: pd.DataFrame, by: str = "battery_share") -> Table:
    def span(low: str, high: str) -> list[str]:
        pairs = zip(hosting[low], hosting[high], strict=True)
        return ["–" if pd.isna(a) else f"{a:.0%} to {b:.0%}" for a, b in pairs]

    rows = pd.DataFrame(
        {
            ("Policy" if by == "policy" else "Battery share"): hosting[by],
            "Limit": hosting["limit"],
            "Median": hosting["median"],
            "Its interval": span("median_low", "median_high"),
            "Range of runs": span("low", "high"),
            "PV, kW": hosting["median_kw"],
            "Fails at once": hosting["fails_at_once"],
            "Never fails": hosting["never_fails"],
            "Binds first": hosting["binds_first"],
            "Where": hosting["where"],
        }
    )
    limits, (least_v, most_v) = study.limits, study.limits.reading_range_v
    shares = dict.fromkeys(("Battery share", "Median", "Fails at once", "Never fails"), ".0%")
    return Table(
        "The share of homes that can have PV",
        rows,
        {**shares, "PV, kW": ",.0f"},
        "A run hosts the largest share that was tried below its first failure. Intervals and "
        f"ranges are at {study.impact.confidence:.0%}. “Fails at once” is the share of runs that "
        f"fail with PV in {study.impact.pv_shares[0]:.0%} of homes, and so host none. "
        f"Each home must be within {limits.min_voltage_v:g} to {limits.max_voltage_v:g} V for "
        f"{100 * limits.weekly_share:g}% of each week, and always within "
        f"{least_v:g} to {most_v:g} V.",
    )


def _chart(study: ImpactStudy, measure: str, groups: dict[str, pd.DataFrame]) -> Chart:
    title, unit, factor = _MEASURES[measure]
    tail = (1 - study.impact.confidence) / 2
    layers: list[Band | Line | Level] = []
    for label, rows in groups.items():
        spread = rows.groupby("pv_share")[measure].quantile([tail, 0.5, 1 - tail]).unstack()
        low, median, high = factor * spread.to_numpy().T
        layers += [
            Band(label, 100 * spread.index, low, high),
            Line(label, 100 * spread.index, median),
        ]
    limit = {
        "highest_voltage_v": study.limits.reading_range_v[1],
        "transformer_loading": study.limits.transformer_loading,
        "line_loading": study.limits.line_loading,
    }.get(measure)
    if limit is not None:
        layers.append(Level("Limit", factor * limit))
    return Chart(title, "Homes with PV (%)", unit.replace("{currency}", study.currency), layers)


def _comparison(study: ImpactStudy, cases: pd.DataFrame, hosting: pd.DataFrame) -> list[Block]:
    if cases["policy"].nunique() == 1:
        return []
    share = study.impact.battery_shares[-1]
    groups = dict(list(cases[cases["battery_share"] == share].groupby("policy", sort=False)))
    overall = hosting[(hosting["limit"] == ANY_LIMIT) & (hosting["battery_share"] == share)]
    return [
        f"With batteries in {share:.0%} of the PV homes, on the same runs.",
        _hosting_table(study, overall, by="policy"),
        *(_chart(study, measure, groups) for measure in _COMPARED),
    ]


def _dispatch(study: ImpactStudy, cases: pd.DataFrame) -> list[Block]:
    share = study.impact.battery_shares[-1]
    called = cases[(cases["policy"] == DISPATCH) & (cases["battery_share"] == share)]
    if called.empty:
        return []
    columns = {
        "days_called": "Days called",
        "moved_kwh": "Energy moved, kWh",
        "above_before_kwh": "Above the limits, uncalled, kWh",
        "above_kwh": "Still above, kWh",
        "owners_loss": "Owners lose",
    }
    means = called.groupby("pv_share")[list(columns)].mean().reset_index()
    formats = dict.fromkeys(columns.values(), ",.0f") | {"Owners lose": "money"}
    return [
        Table(
            f"A year of dispatch, with batteries in {share:.0%} of the PV homes",
            means.rename(columns=columns | {"pv_share": "Homes with PV"}),
            formats | {"Homes with PV": ".0%"},
            "Means over the runs. What the owners lose on their bills, all together, is the least "
            "that a contract must pay them. Energy that passes two overloaded assets counts once.",
        )
    ]
