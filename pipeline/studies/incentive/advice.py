"""The result of weighing batteries against wires, and how to say it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import stdtrit

import rov
from pipeline.report.content import money
from profiles import APPLIANCES

FIRM_CONFIDENCE = 0.9987
"""A recommendation is firm when it is this sure to beat each rival: by about three standard
errors, so that two runs which are both firm all but never disagree."""

FEW_PATHS, FEW_DRAWS = 200, 16
"""With fewer, the regressions lose terms and the standard errors cannot be trusted."""

_DOING = {
    "wait": "waiting",
    "subsidise": "subsidising now",
    "reinforce": "reinforcing now",
    "subsidise and reinforce": "doing both now",
}
_MOVES = {"subsidise": "subsidising batteries", "reinforce": "reinforcing"}


@dataclass(frozen=True)
class Strategy:
    """The utility's present cost under one strategy.

    Attributes:
        spread: The standard deviation between paths.
        extra_cost: Over the flexible policy, with the error of the path-by-path difference.
        batteries: With `wires` and `overload`, the parts of the expected cost.
        added_kva: The mean by the horizon, like `replaced_m`.
    """

    plan: str
    expected_cost: float
    error: float
    spread: float
    percentile_95: float
    extra_cost: float
    extra_cost_error: float
    batteries: float
    wires: float
    overload: float
    added_kva: float
    replaced_m: float


class Rival(NamedTuple):
    """Another action today, followed by the best policy, and what more it costs."""

    action: str
    extra_cost: float
    error: float


@dataclass(frozen=True)
class Choice:
    """What to do today, what follows, and what the alternatives cost.

    Attributes:
        action: "wait", "subsidise", "reinforce" or "subsidise and reinforce".
        rivals: The closest first.
        order: The wires to order today: a rating in kVA, or line in metres, before and after.
        years: A row for each year.
        path_costs: A row for each path: its years under the flexible policy (0 for never) and its
            cost under each strategy. `fitted_policy` is the least-squares policy, which differs
            from `flexible` only where a fixed plan did better and took its place.
        paths_a_draw: The paths that share their homes and weather.
    """

    action: str
    rivals: tuple[Rival, ...]
    strategies: Mapping[str, Strategy]
    order: pd.DataFrame
    years: pd.DataFrame
    triggers: pd.DataFrame
    path_costs: pd.DataFrame
    currency: str
    paths_a_draw: int

    @property
    def draws(self) -> int:
        """The independent samples behind every error."""
        return -(-len(self.path_costs) // self.paths_a_draw)

    @property
    def has_enough_draws(self) -> bool:
        """Whether the errors can be trusted."""
        return len(self.path_costs) >= FEW_PATHS and self.draws >= FEW_DRAWS

    @property
    def firm_errors(self) -> float:
        """The lead that makes a recommendation firm, in standard errors, by Student's t."""
        return float(stdtrit(self.draws - 1, FIRM_CONFIDENCE))

    @property
    def recommendation(self) -> str:
        """Two sentences: what to do, and what it costs."""
        return f"{self._advice()} {self._reason()}"

    @property
    def warnings(self) -> list[str]:
        """Why the recommendation is not firm, if it is not."""
        paths, warnings = len(self.path_costs), []
        if not self.has_enough_draws:
            least = max(FEW_PATHS, FEW_DRAWS * self.paths_a_draw)
            warnings.append(
                f"{paths} paths are too few for a firm recommendation, as they hold only"
                f" {self.draws} draws of homes and weather: set valuation.paths to {least:,} at the"
                f" least, and to {5 * least:,} for a result that will be quoted."
            )
        close = [
            rival for rival in self.rivals if rival.extra_cost < self.firm_errors * rival.error
        ]
        for action, extra_cost, error in close[:1]:
            needed = (
                paths * (self.firm_errors * error / extra_cost) ** 2 if extra_cost else math.inf
            )
            mend = "They cost so nearly the same that other grounds should decide."
            if needed <= 50_000:
                mend = f"About {math.ceil(needed / 50) * 100:,} paths should tell them apart."
            warnings.append(
                f"The recommendation is not firm: {_DOING[self.action]} beats {_DOING[action]} by"
                f" {self._money(extra_cost)}, with a standard error of {self._money(error)}. {mend}"
            )
        return warnings

    def summary(self) -> dict[str, Any]:
        """Plain JSON values."""
        years = self.years
        shares = [None if math.isnan(share) else share for share in years["break_even_share"]]
        return {
            "action": self.action,
            "recommendation": self.recommendation,
            "firm": not self.warnings,
            "warnings": self.warnings,
            "strategies": {name: asdict(strategy) for name, strategy in self.strategies.items()},
            "rivals": [rival._asdict() for rival in self.rivals],
            "fitted_policy_cost": float(self.path_costs["fitted_policy"].mean()),
            "triggers": self.triggers["trigger"].tolist(),
            **{name: years[name].tolist() for name in years if name.endswith("_probability")},
            "break_even_share": shares[0],
            "break_even_share_by_year": shares,
            "first_overload_year": self._likely_from("overloaded_without_batteries"),
            "batteries_not_enough_year": self._likely_from("overloaded_with_batteries"),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """By name."""
        strategies = [{"strategy": name, **asdict(s)} for name, s in self.strategies.items()]
        return {
            "strategies": pd.DataFrame(strategies),
            "decision_years": self.years,
            "triggers": self.triggers,
            "order": self.order,
            "path_costs": self.path_costs,
        }

    def _likely_from(self, column: str) -> int | None:
        years = self.years["year"][self.years[column] > 0.5]
        return int(years.iloc[0]) if len(years) else None

    def _money(self, amount: float) -> str:
        """To three figures, which is as many as the paths can support."""
        return money(float(f"{amount:.3g}"), self.currency)

    def _advice(self) -> str:
        opening = {
            "wait": "Wait",
            "subsidise": "Subsidise batteries now",
            "reinforce": f"Reinforce now{self._works()}",
            "subsidise and reinforce": f"Subsidise batteries and reinforce now{self._works()}",
        }[self.action]
        later, unused = [], []
        for move, doing in _MOVES.items():
            if move in self.action:
                continue
            shares = self.years[f"{move}_probability"]
            if shares.sum() < 0.005:
                unused.append(doing)
                continue
            year = self.years["year"][shares.idxmax()]
            when = f" in year {year}" if (shares > 0).sum() == 1 else f", most often in year {year}"
            later.append((shares.sum(), f"{doing} follows in {shares.sum():.0%} of futures{when}"))
        clauses = [clause for _, clause in sorted(later, reverse=True)]
        horizon = f"within {len(self.years)} year{'s' * (len(self.years) > 1)}"
        if len(unused) == 2:
            return f"Do nothing for now: neither batteries nor reinforcement pay {horizon}."
        clauses += [f"{doing} does not pay {horizon}" for doing in unused]
        return f"{opening}: {', and '.join(clauses)}." if clauses else f"{opening}."

    def _works(self) -> str:
        transformers = self.order[self.order["asset"] == "transformer"]
        works = []
        if len(transformers) == 1:
            before, after = transformers[["before", "after"]].iloc[0]
            works.append(f"a {after:,.6g} kVA transformer in place of {before:,.6g} kVA")
        elif len(transformers):
            works.append(f"{len(transformers)} larger transformers")
        works += [f"{m:,.0f} m of line" for m in self.order["after"][self.order["asset"] == "line"]]
        return f" ({' and '.join(works)})" if works else ""

    def _reason(self) -> str:
        cost = {name: self._money(s.expected_cost) for name, s in self.strategies.items()}
        others = {"never": "never acting"}
        for move, means in (("subsidise", "batteries"), ("reinforce", "wires")):
            if any(rival.action == move for rival in self.rivals):
                others[f"{move}_now"] = f"{means} alone today"
        against = [
            f"{cost[name]} for {doing}"
            for name, doing in others.items()
            if self.strategies[name].extra_cost > 0
        ]
        if len(against) > 1:
            against[-2:] = [" and ".join(against[-2:])]
        comparison = f", against {', '.join(against)}" if against else ""
        return f"The expected cost is {cost['flexible']}{comparison}."


RARE = 0.02
"""A move that fewer than this share of its paths make is too thinly sampled to state as a rule."""


def trigger_table(triggers: Iterable[rov.Trigger], currency: str) -> pd.DataFrame:
    """A row for each action and year. A move's name must read as an order: "invest"."""
    rows = [
        (t.date + 1, t.move, _sentence(t, currency), t.share, t.agreement)
        for t in sorted(triggers, key=lambda trigger: trigger.date)
        if t.share >= RARE
    ]
    table = pd.DataFrame(rows, columns=["year", "action", "trigger", "share", "agreement"])
    return table.astype({"year": int, "share": float, "agreement": float})


def _sentence(trigger: rov.Trigger, currency: str) -> str:
    order = f"{trigger.move.capitalize()} in year {trigger.date + 1}"
    if trigger.conditions:
        return f"{order} if {' and '.join(_clause(c, currency) for c in trigger.conditions)}."
    if trigger.share == 1:
        return f"{order}."
    if trigger.share >= 0.95:
        return f"{order} in nearly every future."
    return f"{order} in {trigger.share:.0%} of futures, which no simple threshold marks out."


def _clause(condition: rov.Condition, currency: str) -> str:
    side = "over" if condition.above else "under"
    if condition.driver == "battery_price":
        return f"batteries cost {side} {money(condition.threshold, currency)}/kWh"
    if condition.driver == "pv_share":
        return f"PV share is {side} {condition.threshold:.1%}"
    if appliance := APPLIANCES.get(condition.driver.removesuffix("_share")):
        return f"{side} {condition.threshold:.1%} of homes have {appliance.label}"
    return f"demand is {side} {condition.threshold:.1%} of what was metered"
