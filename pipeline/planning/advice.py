"""The result of the decision, and how to say it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import stdtrit

from pipeline.arrays import Floats, Ints
from pipeline.planning.explaining import Action, joined
from pipeline.planning.outcomes import Remainder, likely_from
from pipeline.planning.signs import next_step
from pipeline.planning.tender import Tender
from pipeline.report.content import rough_money

FIRM_CONFIDENCE = 0.9987
"""A recommendation is firm when it is this sure to beat each rival: by about three standard
errors, so that two runs which are both firm all but never disagree."""

FEW_PATHS, FEW_DRAWS = 200, 16
"""With fewer, the regressions lose terms and the standard errors cannot be trusted."""

FIT_TOLERANCE = 0.05
"""The run warns if the power flows put the plan's cost further than this from the fitted cost."""

_ORDERS = {
    "subsidise": "subsidise batteries",
    "contract": "contract batteries",
    "adjust": "adjust the network",
    "reinforce": "reinforce",
}
_MOSTLY = 0.6
_WHOSE = {"utility": "", "homes": " to the homes", "society": " to society"}


@dataclass(frozen=True)
class Strategy:
    """The present cost of one strategy, to the party whose cost is minimised.

    Attributes:
        spread: The standard deviation between paths.
        extra_cost: Over the flexible policy, with the error of the path-by-path difference.
        batteries: With `wires` and `overload`, the parts of the expected cost. The last is that of
            every outcome on the network that has a price.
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
    """Another choice today, followed by the best policy, and what more it costs.

    Attributes:
        breaches: Most of its extra cost is the penalty for passing a binding limit.
    """

    action: str
    extra_cost: float
    error: float
    works: str = ""
    outlay: float = 0.0
    breaches: bool = False


class Choices(NamedTuple):
    """Each of today's choices, the cheapest first, and the best plan after it.

    Attributes:
        plans: The states ordered, shape (choice, path, year).
        aimed: What is minimised, shape (choice, path). `paid` leaves out the penalty for a breach.
    """

    labels: tuple[Action, ...]
    plans: Ints
    aimed: Floats
    paid: Floats


@dataclass(frozen=True)
class Choice:
    """What to do today, what follows, and what the alternatives cost.

    Attributes:
        state: That today's works lead to.
        rivals: The closest first.
        predicted_cost: Of the flexible policy, by the fitted measures alone.
        works: A row for each of today's.
        steps: A row for each of the next few orders of each remedy.
        path_costs: A row for each path: its years under the flexible policy (0 for never) and its
            cost under each strategy. `fitted_policy` is the least-squares policy, which differs
            from `flexible` only where a fixed plan did better and took its place.
        choice_costs: Of each of today's choices, with the best policy afterwards.
        paths_a_draw: The paths that share their homes and weather.
    """

    today: Action
    state: int
    rivals: tuple[Rival, ...]
    strategies: Mapping[str, Strategy]
    predicted_cost: float
    works: pd.DataFrame
    steps: pd.DataFrame
    measures: pd.DataFrame
    remains: tuple[Remainder, ...]
    years: pd.DataFrame
    parties: pd.DataFrame
    causes: pd.DataFrame
    scenarios: pd.DataFrame
    tender: Tender | None
    path_costs: pd.DataFrame
    choice_costs: Floats
    choices: Choices
    minimise: str
    currency: str
    paths_a_draw: int

    @property
    def waiting_value(self) -> tuple[float | None, float | None]:
        """The best choice other than waiting, less waiting, and the standard error of that.

        Both are None if nothing can be done.
        """
        is_waiting = self.today.action == "wait"
        rival = next((one for one in self.rivals if is_waiting or one.action == "wait"), None)
        if rival is None:
            return None, None
        return rival.extra_cost if is_waiting else -rival.extra_cost, rival.error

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
                f"{paths} futures are too few for a firm recommendation, as they hold only"
                f" {self.draws} draws of homes and weather: set valuation.paths to {least:,} or"
                " more."
            )
        close = [
            rival for rival in self.rivals if rival.extra_cost < self.firm_errors * rival.error
        ]
        for rival in close[:1]:
            extra_cost, error = rival.extra_cost, rival.error
            needed = (
                paths * (self.firm_errors * error / extra_cost) ** 2 if extra_cost > 0 else math.inf
            )
            mend = "They cost so nearly the same that other grounds should decide."
            if needed <= 50_000:
                enough = math.ceil(needed / 50) * 100
                mend = f"About {enough:,} futures should tell them apart: set valuation.paths."
            warnings.append(
                f"The recommendation is not firm: it beats {rival.works or 'waiting'} by"
                f" {self._money(extra_cost)}, with a standard error of {self._money(error)}. {mend}"
            )
        return warnings

    @property
    def cautions(self) -> list[str]:
        """Other reasons for care: what no remedy clears, and a fit that the flows dispute."""
        cautions = [one.text for one in self.remains if one.is_beyond_remedy]
        scored = self.strategies["flexible"].expected_cost
        if abs(scored - self.predicted_cost) > max(FIT_TOLERANCE * abs(self.predicted_cost), 1):
            cautions.append(
                f"Power flows on fresh draws put the plan's cost at {self._money(scored)}, where"
                f" the fitted measures gave {self._money(self.predicted_cost)}. The costs shown are"
                " the flows', but later steps may be mistimed. More futures may help."
            )
        return cautions

    def summary(self) -> dict[str, Any]:
        """Plain JSON values."""
        years, (waiting_value, waiting_error) = self.years, self.waiting_value
        tender = self.tender and asdict(self.tender)
        worst = self.scenarios.groupby("choice", sort=False)["regret"].max()
        shares = [None if math.isnan(share) else share for share in years["break_even_share"]]
        return {
            "action": self.today.action,
            "works": self.today.works,
            "outlay_today": float(self.works["cost"].sum()),
            "waiting_value": waiting_value,
            "waiting_value_error": waiting_error,
            "recommendation": self.recommendation,
            "firm": not self.warnings,
            "warnings": self.warnings,
            "cautions": self.cautions,
            "remains": [one.text for one in self.remains],
            "minimise": self.minimise,
            "predicted_cost": self.predicted_cost,
            "parties": self.parties.set_index("party").to_dict("index"),
            "least_worst_regret": worst.idxmin() if len(worst) else None,
            "ceiling_price_per_kw_year": tender.pop("ceiling_price_per_kw_year")
            if tender
            else None,
            "tender": tender,
            "strategies": {name: asdict(strategy) for name, strategy in self.strategies.items()},
            "rivals": [rival._asdict() for rival in self.rivals],
            "fitted_policy_cost": float(self.path_costs["fitted_policy"].mean()),
            "triggers": self.steps["trigger"].tolist(),
            **{name: years[name].tolist() for name in years if name.endswith("_probability")},
            "break_even_share": shares[0],
            "break_even_share_by_year": shares,
            "first_overload_year": likely_from(years, "overloaded_without_batteries"),
            "batteries_not_enough_year": likely_from(years, "overloaded_with_batteries"),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """By name."""
        strategies = [{"strategy": name, **asdict(s)} for name, s in self.strategies.items()]
        return {
            "strategies": pd.DataFrame(strategies),
            "decision_years": self.years,
            "triggers": self.steps,
            "works": self.works,
            "measures": self.measures,
            "parties": self.parties,
            "causes": self.causes,
            "scenarios": self.scenarios,
            "path_costs": self.path_costs,
        }

    def _money(self, amount: float) -> str:
        return rough_money(amount, self.currency)

    def _advice(self) -> str:
        action, works, outlay = self.today
        if action != "wait":
            orders = joined([_ORDERS[verb] for verb in action.split(" and ")])
            return f"{orders.capitalize()} now, for {self._money(outlay)}: {works}."
        if self.steps.empty:
            years = len(self.years)
            return f"Do nothing for now: no remedy pays within {years} year{'s' * (years > 1)}."
        step = next_step(self.steps)
        return (
            f"Wait: the next step is to {step['works']}, which comes in {step['share']:.0%} of"
            f" futures, most often about year {step['year']}."
        )

    def _reason(self) -> str:
        flexible, never = self.strategies["flexible"], self.strategies["never"]
        reason = (
            f"The expected cost{_WHOSE[self.minimise]} is {self._money(flexible.expected_cost)}"
        )
        cause, most = self.causes.loc[self.causes["cost"].idxmax(), ["cause", "cost"]]
        if self.today.action == "wait" and most > _MOSTLY * self.causes["cost"].abs().sum():
            reason += f", mostly for {'later ' * (cause == 'works')}{cause}"
        if never.extra_cost > 0:
            reason += f", against {self._money(never.expected_cost)} for never acting"
        waiting = next((one for one in self.rivals if one.action == "wait"), None)
        if waiting and waiting.breaches:
            return f"{reason}, and waiting would pass a binding limit."
        if waiting:
            return f"{reason}, and waiting would add {self._money(waiting.extra_cost)}."
        return f"{reason}."
