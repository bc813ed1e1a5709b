"""The fleet's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipeline.outcome import PAGES, Outcome
from pipeline.planning.report import preset_chapter
from pipeline.planning.report_words import words_chapter
from pipeline.report import Band, Block, Chapter, Chart, KeyFigure, Line, Points, Report, Table
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.content import Layer, rough_money
from pipeline.studies.fleet.settings import FleetStudy

SHEETS = {
    "feeders": "Each feeder, by rank. Columns that end in `_alone` are its advice with no budget.",
    "works": "What to order today, asset by asset.",
    "remedies": "The same, summed by remedy.",
    "spending": "By year, the mean over futures and its percentiles.",
    "budgets": "What a smaller or a larger budget would spend and gain.",
    "tenders": "The feeders that have a use for calling on batteries.",
    "whole_model": "Each circuit of a large model, alone and together with the others.",
    "supply": "The most loaded asset that circuits share.",
    "preset": "The preset's values that the study keeps, with their sources.",
}
_MOST_ROWS = 15
_DOUBT = ("", "screened", "firm", "tied", "unsettled")


def describe(study: FleetStudy, outcome: Outcome) -> Report:
    """What to fund, the ranked table, what the budget leaves, and the years ahead."""
    return Report(
        title="Which feeders should get this year's money?",
        finding=_finding(study, outcome.summary),
        figures=_key_figures(study, outcome),
        chapters=[
            Chapter("The feeders", [_ranked(outcome.tables["feeders"])]),
            _budget(study, outcome),
            _spending(study, outcome),
            _tenders(study, outcome.tables["tenders"]),
            _whole_models(outcome.tables),
        ],
        cautions=check_cautions(outcome),
        appendix=[words_chapter(), preset_chapter(study, outcome), _checks(outcome)],
    )


def firmness(feeders: pd.DataFrame) -> pd.Series:
    """The weaker of how firm each feeder's advice is, and how firm its place in the budget."""
    both = feeders[["firmness", "budget_firmness"]].map(_DOUBT.index)
    return both.max(axis=1).map(_DOUBT.__getitem__)


def _counted(feeders: int) -> str:
    return "1 feeder" if feeders == 1 else f"{feeders:,} feeders"


def _finding(study: FleetStudy, summary: Mapping[str, Any]) -> str:
    def cash(amount: float) -> str:
        return rough_money(amount, study.currency)

    alone, statuses = summary["without_budget"], summary["statuses"]
    studied = _counted(summary["feeders"] - statuses["not studied"])
    if not alone["funded"]:
        return f"Spend nothing today: on the {studied} studied, no works gain by being done now."
    gain = summary["net_benefit"]
    finding = (
        f"Spend {cash(summary['outlay_today'])} today, on {summary['funded']:,} of {studied}. "
    )
    if not summary["funded"]:
        finding = "The budget pays for none of the works that are worth doing today."
    elif gain > 0:
        finding += f"That gains {cash(gain)} over putting the works off."
    else:
        finding += f"Keeping to the binding limits costs {cash(-gain)} more than putting that off."
    if short := statuses["left undone"] + statuses["funded in part"]:
        more = alone["net_benefit"] - gain
        finding += f" The budget leaves works undone on {_counted(short)}: doing them all would "
        finding += f"take {cash(alone['outlay_today'] - summary['outlay_today'])} more, and "
        finding += f"gain {cash(more)} more." if more > 0 else "keep to more binding limits."
    return finding


def _key_figures(study: FleetStudy, outcome: Outcome) -> list[KeyFigure]:
    summary, currency = outcome.summary, study.currency
    budget, statuses = summary["budget"], summary["statuses"]
    sure = firmness(outcome.tables["feeders"]).value_counts()
    return [
        KeyFigure(
            "Outlay today",
            rough_money(summary["outlay_today"], currency),
            "with no limit" if budget is None else f"of {rough_money(budget, currency)} allowed",
        ),
        KeyFigure(
            "Gain over putting it off",
            rough_money(summary["net_benefit"], currency),
            f"± {rough_money(summary['net_benefit_error'], currency)}, after paying for the works",
        ),
        KeyFigure(
            "Feeders funded",
            f"{summary['funded']:,}",
            "; ".join(f"{name}: {n:,}" for name, n in statuses.items() if n and name != "funded"),
        ),
        KeyFigure(
            "Firm on",
            _counted(sure.get("firm", 0) + sure.get("screened", 0)),
            f"tied: {sure.get('tied', 0):,}; unsettled: {sure.get('unsettled', 0):,}",
        ),
    ]


def _ranked(feeders: pd.DataFrame) -> Table:
    later = ("Later: " + feeders["next_step"]).where(feeders["next_step"] != "", "")
    rows = pd.DataFrame(
        {
            "Rank": feeders["rank"],
            "Feeder": feeders["name"],
            "Status": feeders["status"],
            "Problem": feeders["problem"] + feeders["need"],
            "Works": feeders["works"].where(feeders["works"] != "", later),
            "Outlay": feeders["outlay_today"],
            "Gain": feeders["net_benefit"],
            "±": feeders["net_benefit_error"],
            "Firmness": firmness(feeders),
        }
    )
    return Table(
        "Ranked by gain for the money",
        rows,
        dict.fromkeys(("Outlay", "Gain", "±"), "money"),
        "Gain is over putting the works off for at least a year, and ± is its standard error. A "
        "feeder that is left undone shows what it would get. One that is funded in part gets less "
        "than it would with no budget. Tied means that another choice costs nearly the same, and "
        "unsettled that the draws ran out first. Where a name is not a link, draw its page with: "
        "feederworth report FOLDER --feeder NAME",
        is_sortable=True,
        links={"Feeder": [f"{PAGES}/{page}.html" for page in feeders["page"]]},
    )


def _budget(study: FleetStudy, outcome: Outcome) -> Chapter:
    budgets, feeders, summary = (
        outcome.tables["budgets"],
        outcome.tables["feeders"],
        outcome.summary,
    )
    short = feeders[feeders["status"].isin(["left undone", "funded in part"])]
    blocks: list[Block] = []
    if len(short):
        outlay, gain = (short[name] * short["funded"] for name in ("outlay_today", "net_benefit"))
        rows = pd.DataFrame(
            {
                "Feeder": short["name"],
                "With no budget": short["works_alone"],
                "More outlay": short["outlay_alone"] - outlay,
                "More gain": short["net_benefit_alone"] - gain,
            }
        )
        formats = dict.fromkeys(("More outlay", "More gain"), "money")
        caption = f"The {_MOST_ROWS} largest of {len(rows):,}." * (len(rows) > _MOST_ROWS)
        blocks.append(
            Table("Left undone", rows.nlargest(_MOST_ROWS, "More gain"), formats, caption)
        )
    if len(budgets) > 1:
        layers: list[Layer] = [
            Line("The best choice", budgets["outlay_today"], budgets["net_benefit"]),
            Points("This study", [summary["outlay_today"]], [summary["net_benefit"]]),
        ]
        axes = (f"Spent today, {study.currency}", f"Gain, {study.currency}")
        columns = {"budget": "Budget", "outlay_today": "Spent", "net_benefit": "Gain"}
        rows = budgets[[*columns, "funded"]].rename(columns=columns | {"funded": "Feeders"})
        blocks += [
            Chart("What each outlay would gain", *axes, layers),
            Table("Other budgets", rows[1:], dict.fromkeys(columns.values(), "money")),
        ]
    return Chapter(
        "What more money would buy" if len(short) else "What less money would buy", blocks
    )


def _spending(study: FleetStudy, outcome: Outcome) -> Chapter:
    remedies, spending = outcome.tables["remedies"], outcome.tables["spending"]
    blocks: list[Block] = []
    if len(remedies):
        rows = remedies.set_axis(["Remedy", "Feeders", "Assets", "Outlay"], axis=1)
        caption = "The workbook's sheet “works” lists every asset."
        blocks.append(Table("Today's works, by remedy", rows, {"Outlay": "money"}, caption))
    if spending["mean"].any():
        years = spending["year"]
        layers: list[Layer] = [
            Band("Mean", years, spending["p5"], spending["p95"]),
            Band("Mean", years, spending["p25"], spending["p75"]),
            Line("Mean", years, spending["mean"]),
        ]
        columns = {"mean": "Mean", "p5": "5th percentile", "p95": "95th percentile"}
        rows = spending[["year", *columns]].rename(columns=columns | {"year": "Year"})
        blocks += [
            Chart(
                "Spending by year",
                "Year",
                study.currency,
                layers,
                "The bands hold half and nine tenths of the futures, which all feeders share. The "
                "budget limits year 1 alone, so works left undone often fall in year 2. Not "
                "discounted, and without renewals.",
            ),
            Table("The next years", rows[:5], dict.fromkeys(columns.values(), "money")),
        ]
    return Chapter("Where the money goes", blocks)


def _tenders(study: FleetStudy, tenders: pd.DataFrame) -> Chapter:
    title, terms = "Dispatch worth tendering for", study.remedies.battery_contract
    if not terms.offered:
        return Chapter(title, [])
    price = rough_money(terms.price_per_kw_year or 0, study.currency)
    paying = tenders[tenders["pays"]]
    if paying.empty:
        return Chapter(title, [f"On no feeder is calling batteries worth {price} a kW-year."])
    columns = {
        "name": "Feeder",
        "year": "From year",
        "share": "Of futures",
        "kw": "kW",
        "hours": "Hours a day",
        "days": "Days a year",
        "ceiling_price_per_kw_year": "Worth up to, a kW-year",
    }
    formats = {"Of futures": ".0%", "kW": ",.1f", "Hours a day": ".1f", "Days a year": ".0f"}
    return Chapter(
        title,
        [
            f"On {_counted(len(paying))}, calling the homes' batteries is worth more than the "
            f"{price} a kW-year that the study pays.",
            Table(
                "Each feeder's first need",
                paying[list(columns)].rename(columns=columns),
                formats | {"Worth up to, a kW-year": "money"},
                "What one year of weather in ten will need, under the feeder's own plan with no "
                "budget.",
                is_sortable=True,
            ),
        ],
    )


def _whole_models(tables: Mapping[str, pd.DataFrame]) -> Chapter:
    title = "The works together, on the whole model"
    if "whole_model" not in tables:
        return Chapter(title, [])
    found = tables["whole_model"]
    gap_v = np.maximum(
        *(abs(found[f"{v}_together"] - found[f"{v}_alone"]) for v in ("lowest_v", "highest_v"))
    )
    rows = (
        found.assign(gap_v=gap_v)
        .groupby("year", as_index=False)
        .agg(
            alone=("homes_outside_alone", "sum"),
            together=("homes_outside_together", "sum"),
            gap_v=("gap_v", "max"),
        )
        .set_axis(["Year", "Homes outside the band, alone", "Together", "Largest gap, V"], axis=1)
    )
    supply = tables["supply"][["name", "year", "asset", "loading"]]
    return Chapter(
        title,
        [
            "Each circuit was decided alone. Here the same homes are solved on each circuit and on "
            "its whole model, in four hard years of the mean future, with today's funded works on "
            "the network and no later ones.",
            Table(
                "Alone and together",
                rows,
                dict.fromkeys(rows.columns[1:], ",.1f"),
                "The gap is in any circuit's lowest or highest voltage. whole_model.parquet has "
                "each circuit.",
            ),
            Table(
                "The most loaded asset that circuits share",
                supply.set_axis(["Model", "Year", "Asset", "Of its rating"], axis=1),
                {"Of its rating": ".0%"},
            ),
        ],
    )


def _checks(outcome: Outcome) -> Chapter:
    summary, draws = outcome.summary, outcome.tables["feeders"]["draws"]
    counts = draws[draws > 0].value_counts().sort_index()
    effort = ", ".join(f"{_counted(count)} had {number}" for number, count in counts.items())
    text = f"The screen set aside {_counted(summary['statuses']['needs nothing'])}. "
    text += f"Of the draws of homes and weather, {effort}. " * bool(effort)
    text += "Each feeder was solved again in OpenDSS, and the largest difference in voltage was "
    text += f"{summary['audit_voltage_error_pu']:.1e} pu."
    return Chapter("Checks", [text, *check_blocks(outcome)])
