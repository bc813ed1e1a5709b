"""The decision: what to do today, what follows, and what the alternatives cost."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning.accounts import PARTIES, Account, account, account_causes, account_parts
from pipeline.planning.advice import Choice, Choices, Rival, Strategy
from pipeline.planning.explaining import (
    describe_plan,
    describe_state,
    first_years,
    is_idle,
    todays_works,
)
from pipeline.planning.jobs import REINFORCING
from pipeline.planning.outcomes import measure_table, remains, year_table
from pipeline.planning.policy import Planner, fixed_plans
from pipeline.planning.signs import next_steps
from pipeline.planning.tender import tender_for
from pipeline.report.content import money


def decide(planner: Planner) -> Choice:
    """Find the policy of least expected cost, and set its rivals and some fixed plans beside it."""
    study, moves, aim = planner.study, planner.moves, planner.aim()
    aims: list[tuple[Account, Bools | None]] = [(aim, None)]
    if moves.contract.any():
        aims += [(aim, moves.contract == 0), (aim.with_free_dispatch(), None)]
    learned, *for_tender = planner.policies(aims)
    field = _Field(planner, learned)
    flexible = field.plans[field.best]
    today = int(flexible[0, 0])
    measures, made = measure_table(planner, today, flexible), first_years(planner, flexible)
    years = year_table(planner, made, flexible)
    return Choice(
        today=field.labels[today],
        state=today,
        rivals=tuple(map(field.rival, field.choices[1:])),
        strategies={name: field.strategy(name) for name in field.named},
        predicted_cost=float(field.paid.fitted[field.best].mean()),
        works=todays_works(planner, today),
        steps=next_steps(planner, flexible),
        measures=measures,
        remains=remains(measures, moves.years),
        years=years.assign(break_even_share=_break_even_shares(planner)),
        parties=field.party_table(),
        causes=field.cause_table(),
        scenarios=field.regrets(),
        tender=tender_for(planner, flexible, *for_tender),
        path_costs=field.path_costs(made),
        choice_costs=field.choice_costs(),
        choices=Choices(
            tuple(field.labels[field.today[at]] for at in field.choices),
            *(one[field.choices] for one in (field.plans, field.aimed.scored, field.paid.scored)),
        ),
        minimise=study.decision.minimise,
        currency=study.currency,
        paths_a_draw=planner.futures.paths_a_draw,
    )


class _Field:
    """Every plan that is in the running, scored. Each is known by its row in `plans`.

    A fixed plan is one of the flexible policies, so it stands in for a fit that costs more.

    Attributes:
        plans: The states ordered, shape (plan, path, year). The fixed plans come first.
        aimed: Their scores by what is minimised, and `paid` without the penalty for a breach.
        choices: The best plan after each of today's choices, the cheapest first.
        named: The plans that the summary calls strategies.
    """

    def __init__(self, planner: Planner, learned: Ints) -> None:
        self.planner, study = planner, planner.study
        named, after_each = _fixed_plans(planner)
        fixed = np.concatenate([after_each, list(named.values())])
        self.plans = np.concatenate(
            [np.broadcast_to(fixed, (len(fixed), *learned.shape[1:])), learned]
        )
        self.aimed, self.paid = planner.score(
            self.plans, planner.aim(), account(study, study.decision.minimise)
        )
        self.today: list[int] = self.plans[:, 0, 0].tolist()
        self.labels = {state: describe_state(planner, state) for state in set(self.today)}

        mean = self.aimed.scored.mean(axis=1)
        # Of plans that cost the same to within rounding, the plainest wins.
        ranked = np.argsort(
            np.round(mean / max(np.abs(mean).min(), 1.0), 9), kind="stable"
        ).tolist()
        self.best: int = ranked[0]
        self.named = {name: len(after_each) + at for at, name in enumerate(named)}
        self.named["best_fixed"] = next(at for at in ranked if at < len(fixed))
        self.named["flexible"] = self.best
        self._least_squares = self.today.index(self.today[self.best], len(fixed))
        choices: dict[object, int] = {}
        for at in ranked:
            state = self.today[at]
            if at == self.best or not is_idle(planner, state):
                # Where line is bought by the metre, a little more of it is no other choice.
                choices.setdefault(
                    self.labels[state].action if planner.evidence.by_cohort else state, at
                )
        self.choices = list(choices.values())

        parts, shown = account_parts(study, study.decision.minimise), list(self.named.values())
        scores = planner.score(self.plans[shown], *parts.values())
        self._parts = {
            name: {
                part: float(one.scored[at].mean()) for part, one in zip(parts, scores, strict=True)
            }
            for at, name in enumerate(self.named)
        }

    def strategy(self, name: str) -> Strategy:
        planner, at = self.planner, self.named[name]
        own, scored, error = self.paid.own[at], self.paid.scored, planner.futures.standard_error
        extra, last = scored[at] - scored[self.best], self.plans[at, :, -1]
        is_fixed = name != "flexible"
        return Strategy(
            plan=describe_plan(planner, self.plans[at, 0]) if is_fixed else "decide each year",
            expected_cost=float(own.mean()),
            error=error(scored[at]),
            spread=float(own.std()),
            percentile_95=float(np.percentile(own, 95)),
            extra_cost=float(extra.mean()),
            extra_cost_error=error(extra),
            added_kva=float(planner.moves.amount("transformer")[last].mean()),
            replaced_m=float(planner.moves.amount("line")[last].mean()),
            **self._parts[name],
        )

    def rival(self, at: int) -> Rival:
        action, works, outlay = self.labels[self.today[at]]
        extra, paid = (one.scored[at] - one.scored[self.best] for one in (self.aimed, self.paid))
        breaches = bool((extra - paid).mean() > max(abs(paid.mean()), 1e-6))
        error = self.planner.futures.standard_error(extra)
        return Rival(action, float(extra.mean()), error, works, outlay, breaches)

    def choice_costs(self) -> Floats:
        mean, today = self.aimed.scored.mean(axis=1), np.array(self.today)
        return np.array([mean[today == state].min() for state in self.planner.moves.first])

    def path_costs(self, made: dict[str, Ints]) -> pd.DataFrame:
        plans = self.named | {"fitted_policy": self._least_squares}
        return pd.DataFrame(
            {"path": np.arange(self.plans.shape[1]) + 1}
            | {f"{move}_year": years for move, years in made.items()}
            | {name: self.paid.own[at] for name, at in plans.items()}
        )

    def party_table(self) -> pd.DataFrame:
        planner, rows = self.planner, []
        accounts = [account(planner.study, party) for party in PARTIES]
        scores = planner.score(self.plans[[self.best, self.named["never"]]], *accounts)
        for party, (_, (plan, never), _) in zip(PARTIES, scores, strict=True):
            errors = map(planner.futures.standard_error, (plan, never - plan))
            rows.append((party, plan.mean(), never.mean(), (never - plan).mean(), *errors))
        columns = ["party", "cost", "cost_of_never", "gain", "error", "gain_error"]
        return pd.DataFrame(rows, columns=columns)

    def cause_table(self) -> pd.DataFrame:
        study = self.planner.study
        causes = account_causes(study, study.decision.minimise)
        scores = self.planner.score(self.plans[[self.best, self.named["never"]]], *causes.values())
        rows = [(name, *one.scored.mean(axis=1)) for name, one in zip(causes, scores, strict=True)]
        return pd.DataFrame(rows, columns=["cause", "cost", "cost_of_never"])

    def regrets(self) -> pd.DataFrame:
        """What each of today's choices costs in each scenario, over the best for that scenario."""
        rows, (fitted, scored, _) = [], (one[self.choices] for one in self.aimed)
        labels, currency = (
            [self.labels[self.today[at]] for at in self.choices],
            self.planner.study.currency,
        )
        # The same metres of line may have different cables.
        alike = Counter(one.words for one in labels)
        words = [
            one.words + f" ({money(one.outlay, currency)})" * (alike[one.words] > 1)
            for one in labels
        ]
        for at, scenario in enumerate(self.planner.study.scenarios):
            if np.any(is_in := self.planner.futures.scenario == at):
                costs = fitted[:, is_in].mean(axis=1) + (scored - fitted).mean(axis=1)
                each = zip(words, costs, costs - costs.min(), strict=True)
                rows += [(scenario.name, scenario.weight, *one) for one in each]
        table = pd.DataFrame(rows, columns=["scenario", "weight", "choice", "cost", "regret"])
        return table.astype(dict.fromkeys(("weight", "cost", "regret"), float))


def _fixed_plans(planner: Planner) -> tuple[dict[str, Ints], Ints]:
    """The named plans, each of shape (1, year), and the best after each of today's choices."""
    moves, mean = planner.moves, planner.mean_costs(planner.aim())
    has_wires, no_works = moves.has(*REINFORCING), moves.package == 0
    no_batteries = (moves.subsidy == 0) & (moves.contract == 0)
    subsidised_now = (moves.subsidy == 1) & (moves.contract == 0)
    never = np.zeros((1, moves.years), np.int16)

    def best(is_open: Bools, today: Bools | bool = True, must_end: Bools | None = None) -> Ints:
        allowed = np.tile(is_open, (moves.years, 1))
        allowed[0] &= today
        plans, costs = fixed_plans(mean, allowed, must_end)
        return plans[costs.argmin()] if np.isfinite(costs.min()) else never

    return {
        "never": never,
        "subsidise_now": best(subsidised_now & no_works),
        "reinforce_now": best(no_batteries, has_wires),
        "both_now": best(subsidised_now, has_wires),
        "best_batteries_only": best(no_works, must_end=~no_batteries),
        "best_wires_only": best(no_batteries, must_end=~no_works),
    }, fixed_plans(mean)[0]


def _break_even_shares(planner: Planner) -> Floats:
    """By year, the utility's share at which subsidising then costs it what not doing so does."""
    moves, study = planner.moves, planner.study
    network = planner.mean_costs(replace(account(study, "utility"), subsidy=0))
    price = planner.mean_costs(Account(subsidy=1)).subsidy[:, 0]
    without = fixed_plans(network, moves.subsidy == 0)[1].min()
    shares = np.full(moves.years, np.nan)
    for year, (source, target) in enumerate(moves.by_year):
        opened = target[(moves.subsidy[source] == 0) & (moves.subsidy[target] > 0)]
        if len(opened) and (whole := price[moves.arrangement[opened[0]], year]) > 0:
            held = (np.arange(moves.years) >= year) * moves.subsidy[opened[0]]
            with_subsidy = fixed_plans(network, moves.subsidy == held[:, None])[1].min()
            shares[year] = (without - with_subsidy) / whole
    return shares
