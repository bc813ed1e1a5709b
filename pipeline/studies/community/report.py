"""The community-storage study's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipeline.outcome import Outcome
from pipeline.report import (
    Band,
    Bars,
    Block,
    Chapter,
    Chart,
    FeederMap,
    KeyFigure,
    Line,
    Report,
    Table,
    money,
)
from pipeline.report.checks import check_blocks, check_cautions
from pipeline.report.strain import landmarks
from pipeline.report.timing import decision_blocks
from pipeline.studies.community.settings import CommunityStudy

_LOSS_TOLERANCE = 0.1
_PROGRAMME_TOLERANCE = 1e-5
_FEW_DRAWS, _WIDE_ERROR = 10, 0.25
_UNITS = "Batteries, of one total capacity"
_PARTS = {
    "transformer": "Transformer avoided",
    "lines": "Lines avoided",
    "energy": "Energy above rating",
    "storage": "Battery's cost",
    "payoff": "Payoff",
}


def describe(study: CommunityStudy, outcome: Outcome) -> Report:
    """The designs and their sites, then the option to defer, then the checks."""
    summary, designs = outcome.summary, outcome.tables["designs"]
    saved = 1 - designs["loss_kwh"] / designs["loss_kwh"].iloc[0]
    site, hosted_kw = summary["sites"][1][0], designs["hosting_capacity_kw"]
    effect = f"{'cuts' if saved[1] >= 0 else 'raises'} the feeder's losses by {abs(saved[1]):.0%}"
    if spread := summary.get("one_battery", {}).get("loss_reduction"):
        effect += f" ({spread['lowest']:.0%} to {spread['highest']:.0%} over {summary['draws']:,} "
        effect += "draws of homes and weather)"
    if len(saved) > 2 and saved[1] >= 0:
        effect += f", and {len(saved) - 1} that share its size cut them by {saved.iloc[-1]:.0%}"
    figures = [
        KeyFigure("Losses saved by one battery", f"{saved[1]:.1%}", f"{site['size_kwh']:,.0f} kWh"),
        KeyFigure("PV hosted with it", f"{hosted_kw[1]:,.0f} kW", f"{hosted_kw[0]:,.0f} without"),
    ]
    if summary["option_value"] is not None:
        for label, key in (("Option to defer", "option"), ("Buying today", "invest_now")):
            error = summary.get(f"{key}_value_error")
            note = "" if error is None else f"± {money(error, study.currency)}"
            figures.append(KeyFigure(label, _money(study, summary[f"{key}_value"]), note))
    return Report(
        title="Shared batteries on the feeder",
        finding=f"One battery of {site['size_kwh']:,.0f} kWh at bus {site['bus']} {effect}. "
        f"{_verdict(study, summary)}",
        figures=figures,
        chapters=[
            Chapter(
                "One battery, or several", [*_design_blocks(study, outcome), *_draw_blocks(outcome)]
            ),
            Chapter("Where they stand", _site_blocks(outcome)),
            Chapter("The option to defer", _deferral_blocks(study, outcome)),
            Chapter("Checks", [*_search_blocks(outcome), *check_blocks(outcome)]),
        ],
        cautions=[*_cautions(outcome), *check_cautions(outcome)],
    )


def _money(study: CommunityStudy, amount: float | None) -> str:
    return "infeasible" if amount is None else money(amount, study.currency)


def _often(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _verdict(study: CommunityStudy, summary: Mapping[str, Any]) -> str:
    value, shares = summary["option_value"], np.array(summary["invest_probability"])
    if value is None:
        return "It cannot hold the voltage band, so it is not valued."
    worth = money(value, study.currency)
    sized = "sized to shave the peak"
    if size_kwh := summary.get("bought_size_kwh"):
        sized = f"of about {size_kwh:,.0f} kWh, to shave the peak"
    if not shares.any():
        return f"One {sized} pays in none of the {len(shares)} years studied."
    if shares[0] == 1:
        return f"One {sized}, is best bought today, and is worth {worth}."
    return (
        f"The option to buy one later, {sized}, is worth {worth}: it is bought in "
        f"{_often(shares.sum())} of futures, most often in year {shares.argmax() + 1}."
    )


def _cautions(outcome: Outcome) -> list[str]:
    summary, designs, cautions = outcome.summary, outcome.tables["designs"], []
    if (error := abs(designs["linear_loss_kwh"] / designs["loss_kwh"] - 1).max()) > _LOSS_TOLERANCE:
        cautions.append(
            f"The linear model's losses are up to {error:.0%} from those in AC, so the sites and "
            "sizes may not be the best. The losses reported are those in AC."
        )
    broken = designs[1:][designs["breaks"][1:] != ""]
    if len(broken):
        cautions.append(
            f"In AC, {len(broken)} of the {len(designs) - 1} designs break a limit, the first of "
            f"them: {broken['breaks'].iloc[0]}. Siting holds the "
            "voltage band in the linear model, and does not hold ratings."
        )
    if share := summary["infeasible_share"]:
        cautions.append(
            f"In {_often(share)} of the futures' years the voltage band is infeasible: no battery "
            "at the site holds it. A battery earns nothing in such a year."
        )
    if "draws" in summary:
        cautions += _draw_cautions(outcome)
    shares = summary["invest_probability"]
    if len(shares) > 1 and shares[-1] > 0.5:
        cautions.append(
            "Most futures buy in the last year, so the window sets the timing: the payoff charges "
            "nothing for overload while waiting. Check that the feeder can bear it until then."
        )
    if summary["programme_error"] > _PROGRAMME_TOLERANCE:
        cautions.append(
            f"The fast sizing is {summary['programme_error']:.1e} from the full linear programme's "
            "optimum, which is more than rounding. Do not rely on the option value."
        )
    return cautions


def _draw_cautions(outcome: Outcome) -> list[str]:
    summary, draws, cautions = outcome.summary, outcome.tables["draws"], []
    value, error = summary["option_value"], summary["option_value_error"]
    if len(draws) < _FEW_DRAWS:
        cautions.append(
            f"The study has only {len(draws)} draws of homes and weather, too few to trust its "
            f"errors and ranges. Raise valuation.draws to {_FEW_DRAWS} or more."
        )
    elif value and error > _WIDE_ERROR * value:
        cautions.append(
            f"The option value's error is {error / value:.0%} of it. Four times as many "
            "valuation.draws would halve that."
        )
    if failed := int((~draws["holds_band"]).sum()):
        cautions.append(
            f"In {failed} of the {len(draws)} draws no battery holds the voltage band at today's "
            "demand. Those draws site theirs without it."
        )
    if (share := summary["largest_size_share"]) > 0.1:
        cautions.append(
            f"{share:.0%} of futures buy the largest battery on offer, so a larger one may pay "
            "more. List some in storage.sizes_kwh."
        )
    if summary["sizing"] == "payoff" and summary["outside_band_share"] >= 0.01:
        cautions.append(
            f"With no battery, voltages leave the band in {summary['outside_band_share']:.0%} of "
            "the futures' years. The battery that is valued makes none worse, but is neither "
            "asked nor paid to mend them."
        )
    if summary["sizing"] == "thesis":
        cautions.append(
            "The thesis's rule sizes the battery knowing each year's weather, and with no regard "
            "to the ratings, so the value depends on storage.size_weight. Try storage.sizing = "
            '"payoff".'
        )
    return cautions


def _table(title: str, rows: pd.DataFrame, columns: dict[str, tuple[str, str]], note: str) -> Table:
    """`columns` gives the heading and the format of each one to show."""
    shown = rows[list(columns)].set_axis([heading for heading, _ in columns.values()], axis=1)
    return Table(title, shown, {heading: form for heading, form in columns.values() if form}, note)


def _design_blocks(study: CommunityStudy, outcome: Outcome) -> list[Block]:
    designs, day = outcome.tables["designs"], outcome.tables["peak_day"]
    units, first = designs["units"], designs.iloc[0]
    rows = designs.assign(
        saved=1 - designs["loss_kwh"] / first["loss_kwh"],
        breaks=designs["breaks"].replace("", "none"),
    )
    columns = {
        "units": ("Units", "d"),
        "loss_kwh": ("Losses, kWh", ",.0f"),
        "saved": ("Saved", ".1%"),
        "hosting_capacity_kw": ("PV hosted, kW", ",.0f"),
        "unbalance_sequence": ("Peak unbalance", ".2%"),
        "lowest_voltage_v": ("Lowest V", ".1f"),
        "highest_voltage_v": ("Highest V", ".1f"),
        "line_loading": ("Line loading", ".0%"),
        "breaks": ("Limits broken", ""),
    }
    losses = {"Full AC": "loss_kwh", "Linear model": "linear_loss_kwh"}
    unbalance = {"Peak": "unbalance_sequence", "Mean": "mean_unbalance_sequence"}
    return [
        _table(
            "Each design over a year, in full AC",
            rows,
            columns,
            "At today's demand, in the first draw's middle year of weather. The batteries are "
            "lossless, so these are the network's losses alone: a real battery's own would often "
            "be larger.",
        ),
        Chart(
            "Losses",
            _UNITS,
            "kWh a year",
            [Line(label, units, designs[key], key != "loss_kwh") for label, key in losses.items()],
        ),
        Chart(
            "Hosting capacity",
            _UNITS,
            "kW of PV",
            [Line("PV hosted", units, designs["hosting_capacity_kw"])],
            f"PV systems grow together until a home passes {study.limits.max_voltage_v:g} V at "
            "some step, while the batteries keep their schedules.",
        ),
        Chart(
            "Voltage unbalance",
            _UNITS,
            "Negative over positive sequence (%)",
            [Line(label, units, 100 * designs[key]) for label, key in unbalance.items()],
            "A battery draws equally on each phase, so it changes this little.",
        ),
        Chart(
            f"The peak day, day {day['day_of_year'].iloc[0]} of the year",
            "Hour of the day, standard time",
            "Net load, kW",
            [
                Line("No battery", day["hour"], day["load_kw"]),
                Line("One battery", day["hour"], day["load_kw"] + day["battery_kw"]),
            ],
        ),
    ]


def _draw_blocks(outcome: Outcome) -> list[Block]:
    if "draws" not in outcome.tables:
        return []
    buses = outcome.tables["draws"]["bus"].value_counts()
    figures = {
        "capacity_kwh": ("Size, kWh", ",.0f"),
        "loss_kwh_before": ("Losses with no battery, kWh", ",.0f"),
        "loss_reduction": ("Losses saved", ".1%"),
        "hosting_capacity_kw_before": ("PV hosted with no battery, kW", ",.0f"),
        "hosting_capacity_kw_after": ("PV hosted with it, kW", ",.0f"),
    }
    rows = [
        [label, *(format(value, form) for value in outcome.summary["one_battery"][key].values())]
        for key, (label, form) in figures.items()
    ]
    sites = ", ".join(f"bus {bus} in {count}" for bus, count in buses.head(4).items())
    return [
        Table(
            f"One battery, over {buses.sum():,} draws of homes and weather",
            pd.DataFrame(rows, columns=["Figure", "Mean", "Its error", "Lowest", "Highest"]),
            {},
            f"Your street is like one draw, so go by the range. The best site is {sites}"
            + (", and elsewhere in the rest." if len(buses) > 4 else "."),
        )
    ]


def _site_blocks(outcome: Outcome) -> list[Block]:
    tables = outcome.tables
    sites, most = tables["sites"], int(tables["sites"]["units"].max())
    blocks: list[Block] = []
    for units in sorted({1, min(2, most), min(3, most), most}):
        own = sites[sites["units"] == units]
        points = own[["x", "y"]].assign(label=[f"{kwh:,.0f} kWh" for kwh in own["size_kwh"]])
        points = pd.concat([landmarks(tables["transformers"]), points])
        title = "One battery" if units == 1 else f"{units} batteries"
        blocks.append(FeederMap(title, tables["lines"], points))
    listed = [
        (units, ", ".join(f"{site.bus} ({site.size_kwh:,.0f})" for site in own.itertuples()))
        for units, own in sites.groupby("units")
    ]
    rows = pd.DataFrame(listed, columns=["Units", "Bus (kWh), nearest the source first"])
    return [*blocks, Table("Sites and sizes", rows, {"Units": "d"})]


def _deferral_blocks(study: CommunityStudy, outcome: Outcome) -> list[Block]:
    summary, tables = outcome.summary, outcome.tables
    if summary["option_value"] is None:
        return ["The voltage band is infeasible in every future. Widen it to value the battery."]
    of = dict(list(tables["payoffs"].groupby("quantity")))
    payoff, by_weather = of["payoff"], summary["option_value_by_weather"]
    means = tables["payoffs"].pivot(index="year", columns="quantity", values="mean").reset_index()
    columns = {"year": ("Year", "d"), "size_kwh": ("Size, kWh", ",.0f")}
    columns |= {name: (label, "money") for name, label in _PARTS.items()}
    bases = pd.DataFrame(summary["by_basis"], dtype=float).T.reset_index()
    values = {"index": ("Basis", ""), "option_value": ("Option value", "money")}
    values |= {"invest_now_value": ("Buying today", "money")}
    is_for_payoff = summary.get("sizing") == "payoff"
    sizing = (
        "Its size is the one expected to pay most at that year's demand and prices, before the "
        "weather is known."
        if is_for_payoff
        else "It is sized knowing the year's weather, to minimise the peak plus "
        f"{study.storage.size_weight:g} kW for each kWh (storage.size_weight)."
    )
    return [
        f"One battery, at the site where it cuts losses most, may be bought in any year of "
        f"{summary['paths']:,} futures. {sizing} Relief is valued on the {study.costs.basis} "
        "basis. If every year's weather were of one severity, the option would be worth "
        f"{_money(study, min(by_weather))} to {_money(study, max(by_weather))}.",
        *([_size_chart(study, tables["sizes"])] if is_for_payoff else []),
        Chart(
            "The payoff from buying in each year",
            "Year",
            f"{study.currency}, in money of that year",
            [
                Band("Payoff", payoff["year"], payoff["p5"], payoff["p95"]),
                Line("Payoff", payoff["year"], payoff["median"]),
            ],
            "The median and the middle 90% of futures.",
        ),
        Chart(
            "What the payoff is made of",
            "Year",
            f"{study.currency}, mean of futures",
            [Bars(_PARTS[name], of[name]["year"], of[name]["mean"]) for name in list(_PARTS)[:-1]],
        ),
        *decision_blocks(tables["timing"], tables["triggers"]),
        _table(
            "Means by year",
            means,
            columns,
            "The payoff is the three savings less the cost. It treats the battery as lasting as "
            "long as the wires that it replaces.",
        ),
        _table("Under each basis", bases, values, ""),
    ]


def _size_chart(study: CommunityStudy, sizes: pd.DataFrame) -> Chart:
    # The losses of far larger batteries would dwarf the part that matters.
    sizes = sizes.head(int(sizes["payoff"].to_numpy().argmax()) + 4)
    kwh, payoff, error = sizes["size_kwh"], sizes["payoff"], 2 * sizes["payoff_error"]
    return Chart(
        "What each size would pay today",
        "Size, kWh",
        study.currency,
        [Band("Payoff", kwh, payoff - error, payoff + error), Line("Payoff", kwh, payoff)],
        "The mean over the draws, and two standard errors either side.",
    )


def _search_blocks(outcome: Outcome) -> list[Block]:
    designs, summary = outcome.tables["designs"][1:], outcome.summary
    searches = {True: "every choice bounded", False: "exchange of sites"}
    rows = designs.assign(
        search=designs["is_exhaustive"].map(searches),
        error=designs["linear_loss_kwh"] / designs["loss_kwh"] - 1,
    )
    return [
        _table(
            f"The search among {summary['candidate_sites']:,} sites",
            rows,
            {
                "units": ("Units", "d"),
                "search": ("Search", ""),
                "tried": ("Solved in full", "d"),
                "gap": ("Optimality gap", ".2%"),
                "error": ("Linear losses against AC", "+.1%"),
            },
            "No choice of these sites loses less, in the linear model, by more than the gap.",
        ),
        _table(
            "Peak shaving against the full linear programme",
            outcome.tables["programmes"],
            {
                "path": ("Future", "d"),
                "year": ("Year", "d"),
                "size_kwh": ("Size, kWh", ",.2f"),
                "full_size_kwh": ("Size in full", ",.2f"),
                "linear_peak_kw": ("Peak, kW", ",.3f"),
                "full_peak_kw": ("Peak in full", ",.3f"),
                "grid_payoff": ("Payoff as read", "money"),
                "payoff": ("Payoff solved", "money"),
            },
            f"The objectives differ by at most {summary['programme_error']:.0e} of their value. "
            "The valuation reads each payoff from its grid; the last column solves the whole year "
            "at the future's own demand.",
        ),
    ]
