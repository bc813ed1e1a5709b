"""Whose money: what each outcome and each payment costs the utility, the homes and society."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from pipeline.planning.ledger import Ledger
from pipeline.planning.measures import MEASURES
from pipeline.planning.settings import PlanningStudy

Party = Literal["utility", "homes", "society"]
PARTIES: tuple[Party, ...] = ("utility", "homes", "society")

# Ma's substation battery has this many kW for each kW of overload.
_SUBSTATION_POWER = 2
_CAUSES = {
    "energy_at_risk_per_kwh": "energy at risk",
    "voltage_per_home_year": "voltage outside the band",
    "curtailment_per_kwh": "curtailed PV",
    "losses_per_kwh": "losses",
    "ageing_per_year": "transformer ageing",
    "overload_per_kw_year": "overloaded transformers",
    "line_overload_per_m_year": "overloaded line",
}


@dataclass(frozen=True)
class Account:
    """A sum of costs.

    Attributes:
        prices: Of a unit of each measure, for a year.
        battery_prices: The same, as multiples of that year's price of a kWh of battery.
        works: The share of the price of works.
        subsidy: The share of the price of subsidised batteries.
    """

    prices: Mapping[str, float] = field(default_factory=dict)
    battery_prices: Mapping[str, float] = field(default_factory=dict)
    works: float = 0.0
    subsidy: float = 0.0

    def with_free_dispatch(self) -> "Account":
        """The same, were the owners of batteries paid nothing for being called."""
        return replace(self, prices={**self.prices, "needed_kw": 0})

    def __add__(self, other: "Account") -> "Account":
        def added(one: Mapping[str, float], two: Mapping[str, float]) -> dict[str, float]:
            return {name: one.get(name, 0) + two.get(name, 0) for name in {**one, **two}}

        return Account(
            added(self.prices, other.prices),
            added(self.battery_prices, other.battery_prices),
            self.works + other.works,
            self.subsidy + other.subsidy,
        )


def account_parts(study: PlanningStudy, party: Party) -> dict[str, Account]:
    """One party's costs of "batteries", of "wires", and of "overload" and all other outcomes.

    The utility answers for every outcome on its network. The homes suffer some of them too, and
    society counts those once. What the utility pays the homes is no cost to society.
    """
    costs, contract = study.costs, study.remedies.battery_contract
    outcomes = {
        name: getattr(costs, measure.price)
        for name, measure in MEASURES.items()
        if measure.price and (party != "homes" or measure.harms_homes)
    }
    substation = {}
    if costs.overload_cost == "substation-battery" and party != "homes":
        outcomes["overload_kw"], substation["overload_kw"] = 0, substation_kwh_a_year(study)
    per_kw, running = contract.price_per_kw_year or 0, contract.cost_per_year or 0
    bills = 1 if party == "homes" else costs.social_share_of_bills
    owning = Account(
        {"bill_saving": -bills, "owners_loss": bills}, {"added_kwh": _battery_year(study)}
    )
    batteries = {
        "utility": Account(
            {"needed_kw": per_kw, "contracted": running}, subsidy=costs.utility_share
        ),
        "homes": owning + Account({"needed_kw": -per_kw}, subsidy=-costs.utility_share),
        "society": owning + Account({"contracted": running}),
    }
    return {
        "batteries": batteries[party],
        "wires": Account(works=party != "homes"),
        "overload": Account(outcomes, substation),
    }


def account_causes(study: PlanningStudy, party: Party) -> dict[str, Account]:
    """The same costs by what a planner would call their cause."""
    parts = account_parts(study, party)
    causes, outcomes = {"works": parts["wires"], "batteries": parts["batteries"]}, parts["overload"]
    for key, words in _CAUSES.items():
        prices, battery_prices = (
            {name: price for name, price in own.items() if price and MEASURES[name].price == key}
            for own in (outcomes.prices, outcomes.battery_prices)
        )
        if prices or battery_prices:
            causes[words] = Account(prices, battery_prices)
    return causes


def account(study: PlanningStudy, party: Party) -> Account:
    """All of one party's costs."""
    return sum(account_parts(study, party).values(), Account())


def substation_kwh_a_year(study: PlanningStudy) -> float:
    """The kWh of battery whose price pays for a year of one kW of overload."""
    return _SUBSTATION_POWER * study.costs.substation_battery_hours * _battery_year(study)


def yearly_share(study: PlanningStudy, life_years: int, drift: float = 0.0) -> float:
    """The share of an asset's price that a year's use of it costs, where that price drifts."""
    return 1 / Ledger(1, study.valuation.discount_rate, 0).annuity(life_years, drift)


def _battery_year(study: PlanningStudy) -> float:
    drift = study.uncertainty.battery_price.drift
    return yearly_share(study, study.life_years("battery-subsidy"), drift)
