"""The main study's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipeline.outcome import Outcome
from pipeline.planning.report import plan_chapters, preset_chapter
from pipeline.planning.report_maps import before_and_after
from pipeline.planning.report_story import key_figures, story
from pipeline.planning.report_words import words_chapter
from pipeline.report import Band, Block, Chapter, Chart, Level, Line, Report, Table, fan, money
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.peak_day import CASES, peak_day_blocks
from pipeline.studies.incentive.report_option import by_path, harm_cautions, option_chapter
from pipeline.studies.incentive.settings import IncentiveStudy
from profiles import APPLIANCES

_MOST_ROWS = 10
_FAN = "The line is the median future; the bands hold half and nine tenths of them."


def describe(study: IncentiveStudy, outcome: Outcome) -> Report:
    """The plan first. The futures, the checks and the thesis's option are at the back."""
    decision, told = outcome.summary["decision"], story(study, outcome)
    cautions = [*decision["warnings"], *decision.get("cautions", ())]
    cautions += harm_cautions(study, outcome) if study.needs_only_peaks else []
    if told:
        told["How sure"] += _precision_reached(outcome.summary)
        if study.feeder.measured_peak_kva is None:
            told["How sure"] += (
                " No peak was measured, so today's load is an estimate: give "
                "feeder.measured_peak_kva if you can."
            )
    # Where the plan rests on the thesis's batteries, they are what the maps should show.
    is_solved = "loading_today" in outcome.tables["lines"]
    of_option = _with_batteries(study, outcome, has_maps=not is_solved)
    maps = before_and_after(study, outcome.tables) if is_solved else of_option
    is_idle = is_solved and not any(outcome.summary["invest_probability"])
    option = option_chapter(study, outcome, is_brief=is_idle)
    return Report(
        title="Home batteries or wires?",
        finding=decision["recommendation"] + _precision_reached(outcome.summary),
        figures=key_figures(study, outcome),
        chapters=plan_chapters(study, outcome, [*maps, *_assets(study, outcome)]),
        cautions=[*cautions, *check_cautions(outcome)],
        story=told,
        appendix=[
            words_chapter(),
            preset_chapter(study, outcome),
            _futures(study, outcome),
            Chapter("Checks", [*_scoring(study, outcome.summary), *check_blocks(outcome)]),
            Chapter(option.title, [*option.blocks, *of_option * (is_solved and not is_idle)]),
        ],
    )


def _with_batteries(study: IncentiveStudy, outcome: Outcome, has_maps: bool) -> list[Block]:
    blocks = peak_day_blocks(
        outcome,
        f"year {study.valuation.invest_years} in the median future, with batteries offered to the "
        "homes that have PV by then",
        study.limits if has_maps else None,
    )
    return [*blocks, _curtailment(outcome)] if study.inverters.active else blocks


def _assets(study: IncentiveStudy, outcome: Outcome) -> list[Block]:
    blocks: list[Block] = []
    sources = outcome.tables["lines"]["rating_source"]
    if estimated := (sources == "estimate").sum():
        some = "All" if estimated == len(sources) else f"{estimated:,} of"
        blocks.append(
            f"{some} the {len(sources):,} lines have a rating that was estimated from their "
            "resistance, and their loading depends on that."
        )
    if len(outcome.tables["transformers"]) > 1:
        blocks.append(_busiest(outcome.tables["transformers"], study.valuation.years))
    return blocks


def _curtailment(outcome: Outcome) -> Chart:
    kwh = outcome.summary["curtailed_kwh"]
    return Chart(
        "PV energy curtailed by inverters",
        "Year",
        "kWh a year, mean over futures",
        [
            Line(label.capitalize(), range(1, len(kwh[case]) + 1), kwh[case])
            for case, label in CASES.items()
        ],
    )


def _busiest(transformers: pd.DataFrame, years: int) -> Table:
    rating = transformers["rating_kva"]
    rows = pd.DataFrame(
        {
            "Transformer": transformers["transformer"],
            "Rating, kVA": rating,
            "Year 1": transformers["mean_peak_kva_year_1"] / rating,
            "Last year": transformers["mean_peak_kva_last_year"] / rating,
        }
    )
    return Table(
        "The most loaded transformers",
        rows.nlargest(_MOST_ROWS, "Last year"),
        {"Rating, kVA": ",.0f", "Year 1": ".0%", "Last year": ".0%"},
        f"The yearly peak with no new batteries as a share of the rating, over {years} years; the "
        "mean over futures.",
    )


def _futures(study: IncentiveStudy, outcome: Outcome) -> Chapter:
    def spread(label: str, column: str, scale: float = 1) -> list[Any]:
        if "futures" not in outcome.tables:  # A run from an earlier release has only its paths.
            samples = scale * by_path(outcome, column.replace("kva", "kw"))
            return fan(label, np.arange(samples.shape[1]) + 1, samples)
        rows = outcome.tables["futures"].query("driver == @column")
        p5, p25, p50, p75, p95 = scale * rows[["p5", "p25", "p50", "p75", "p95"]].to_numpy().T
        years = rows["year"]
        return [Band(label, years, p5, p95), Band(label, years, p25, p75), Line(label, years, p50)]

    owned = {f"{name}_share": APPLIANCES[name].label for name in study.uncertainty.uptakes}
    if study.uncertainty.battery_share.start or study.uncertainty.battery_share.drift:
        owned["battery_share"] = "batteries that they bought unaided"
    drivers = (
        ("Demand", "demand", "% of today's", 100),
        ("Homes with PV", "pv_share", "% of homes", 100),
        ("Battery price", "battery_price", f"{study.currency} per kWh", 1),
        *((f"Homes with {label}", name, "% of homes", 100) for name, label in owned.items()),
    )
    charts = [
        Chart(title, "Year", unit, spread("", column, scale))
        for title, column, unit, scale in drivers
    ]
    ratings = outcome.tables["transformers"]["rating_kva"]
    if len(ratings):
        total = "" if len(ratings) == 1 else f", summed over {len(ratings)} transformers"
        layers = [*spread("Yearly peak", "peak_kva"), Level("Rating", ratings.sum())]
        title, caption = f"Transformer loading with nothing done{total}", ""
        if "futures" in outcome.tables:
            caption = "In a mean year of each future. Weather and who lives where add to the range."
        charts.append(Chart(title, "Year", "kVA", layers, caption))
    return Chapter(f"{outcome.summary['paths']:,} futures", [_FAN, *charts])


def _scoring(study: IncentiveStudy, summary: Mapping[str, Any]) -> list[Block]:
    decision = summary["decision"]
    if "predicted_cost" not in decision:
        return []
    cost = decision["strategies"]["flexible"]["expected_cost"]
    predicted = decision["predicted_cost"]
    return [
        f"The plan: errors are taken between {summary['draws']:,} independent draws of homes and "
        "weather. The policy was scored by power flows on draws that it was not fitted to, which "
        f"put its cost at {money(cost, study.currency)}. The fitted measures gave "
        f"{money(predicted, study.currency)}."
    ]


def _precision_reached(summary: Mapping[str, Any]) -> str:
    """What came of `valuation.precision`, if it was set."""
    precision = summary.get("precision") or {}
    if not precision.get("outcome"):
        return ""
    ending = {
        "settled": "the advice is settled",
        "tied": f"the best actions cost the same to within {precision['asked']:.1%}",
        "limit": "valuation.most_paths was reached before the advice was settled to "
        f"{precision['asked']:.1%}",
    }[precision["outcome"]]
    return (
        f" After {summary['paths']:,} futures the cost's standard error is "
        f"{precision['reached']:.1%}, and {ending}."
    )
