"""The decision: what to do today, what follows, and what the alternatives cost."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning.accounts import PARTIES, Account, account, account_parts
from pipeline.planning.advice import Choice, Rival, Strategy
from pipeline.planning.explaining import (
    describe_plan,
    describe_state,
    first_years,
    is_idle,
    todays_works,
)
from pipeline.planning.jobs import REINFORCING
from pipeline.planning.outcomes import measure_table, remains, year_table
from pipeline.planning.policy import Planner, Scores, fixed_plans
from pipeline.planning.signs import next_steps
from pipeline.planning.tender import tender_for


def decide(planner: Planner) -> Choice:
    """Find the policy of least expected cost, and set its rivals and some fixed plans beside it."""
    study, moves, futures = planner.study, planner.moves, planner.futures
    aim, first = planner.aim(), moves.first
    aims: list[tuple[Account, Bools | None]] = [(aim, None)]
    if moves.contract.any():
        aims += [
            (aim, moves.contract == 0),
            (replace(aim, prices={**aim.prices, "needed_kw": 0}), None),
        ]
    learned, *others = planner.policies(aims)

    # A fixed plan is one of the flexible policies, so it stands in for a fit that costs more.
    fixed, after_each = _fixed_plans(planner)
    plans = np.concatenate([after_each, list(fixed.values())])
    plans = np.concatenate([np.broadcast_to(plans, (len(plans), *learned.shape[1:])), learned])
    (aimed,) = planner.score(plans, aim)
    mean = aimed.scored.mean(axis=1)
    ranked = np.argsort(np.round(mean / max(np.abs(mean).min(), 1.0), 9), kind="stable")
    best_after = {int(plans[at, 0, 0]): at for at in ranked[::-1]}
    best, today = ranked[0], int(plans[ranked[0], 0, 0])
    flexible = plans[best]

    named = {name: len(after_each) + at for at, name in enumerate(fixed)}
    named["best_fixed"] = next(at for at in ranked if at < len(plans) - len(learned))
    named["flexible"] = best
    # Where lines are bought by the metre, a few more of them make no other choice.
    labels = {state: describe_state(planner, state) for state in first.tolist()}
    alike = {
        state: label.action if planner.evidence.by_cohort else state
        for state, label in labels.items()
    }
    real = [at for at in ranked if at == best or not is_idle(planner, int(plans[at, 0, 0]))]
    choices = {alike[int(plans[at, 0, 0])]: at for at in real[::-1]}
    choices = dict(sorted(choices.items(), key=lambda item: ranked.tolist().index(item[1])))

    shown = [
        *named.values(),
        len(plans) - len(learned) + first.tolist().index(today),
        *choices.values(),
    ]
    parts = account_parts(study, study.decision.minimise)
    accounts = [*parts.values(), *(account(study, party) for party in PARTIES)]
    scores = dict(zip([*parts, *PARTIES], planner.score(plans[shown], *accounts), strict=True))
    paid, row = scores[study.decision.minimise], {at: shown.index(at) for at in shown}

    def strategy(name: str, at: int) -> Strategy:
        own, extra = paid.own[row[at]], paid.scored[row[at]] - paid.scored[row[best]]
        return Strategy(
            plan="decide each year" if name == "flexible" else describe_plan(planner, plans[at, 0]),
            expected_cost=float(own.mean()),
            error=futures.standard_error(paid.scored[row[at]]),
            spread=float(own.std()),
            percentile_95=float(np.percentile(own, 95)),
            extra_cost=float(extra.mean()),
            extra_cost_error=futures.standard_error(extra),
            **{part: float(scores[part].scored[row[at]].mean()) for part in parts},
            added_kva=float(moves.amount("transformer")[plans[at, :, -1]].mean()),
            replaced_m=float(moves.amount("line")[plans[at, :, -1]].mean()),
        )

    def rival(at: int) -> Rival:
        label, extra = labels[int(plans[at, 0, 0])], aimed.scored[at] - aimed.scored[best]
        in_money = (paid.scored[row[at]] - paid.scored[row[best]]).mean()
        breaches = bool(extra.mean() - in_money > max(abs(in_money), 1e-6))
        return Rival(
            label.action,
            float(extra.mean()),
            futures.standard_error(extra),
            label.works,
            label.outlay,
            breaches,
        )

    measures = measure_table(planner, today, flexible)
    made = first_years(planner, flexible)
    return Choice(
        today=labels[today],
        state=today,
        rivals=tuple(map(rival, list(choices.values())[1:])),
        strategies={name: strategy(name, at) for name, at in named.items()},
        predicted_cost=float(paid.fitted[row[best]].mean()),
        works=todays_works(planner, today),
        steps=next_steps(planner, flexible),
        measures=measures,
        remains=remains(measures, futures.years),
        years=year_table(planner, made, flexible).assign(
            break_even_share=_break_even_shares(planner)
        ),
        parties=_party_table(planner, scores, row[best], row[named["never"]]),
        scenarios=_regrets(
            planner, aimed, {labels[int(plans[at, 0, 0])].words: at for at in choices.values()}
        ),
        tender=tender_for(planner, flexible, *others),
        path_costs=pd.DataFrame(
            {"path": np.arange(len(futures)) + 1}
            | {f"{move}_year": years for move, years in made.items()}
            | {name: paid.own[row[at]] for name, at in named.items()}
            | {"fitted_policy": paid.own[len(named)]}
        ),
        choice_costs=np.array([mean[best_after[state]] for state in first.tolist()]),
        minimise=study.decision.minimise,
        currency=study.currency,
        paths_a_draw=futures.paths_a_draw,
    )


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
    without, shares = (
        fixed_plans(network, moves.subsidy == 0)[1].min(),
        np.full(moves.years, np.nan),
    )
    for year, (source, target) in enumerate(moves.by_year):
        opened = target[(moves.subsidy[source] == 0) & (moves.subsidy[target] > 0)]
        if len(opened) and (whole := price[moves.arrangement[opened[0]], year]) > 0:
            held = (np.arange(moves.years) >= year) * moves.subsidy[opened[0]]
            shares[year] = (
                without - fixed_plans(network, moves.subsidy == held[:, None])[1].min()
            ) / whole
    return shares


def _party_table(
    planner: Planner, scores: dict[str, Scores], plan: int, never: int
) -> pd.DataFrame:
    rows = []
    for party in PARTIES:
        cost, error = scores[party].scored, planner.futures.standard_error
        gain = cost[never] - cost[plan]
        rows.append(
            (
                party,
                cost[plan].mean(),
                error(cost[plan]),
                cost[never].mean(),
                gain.mean(),
                error(gain),
            )
        )
    return pd.DataFrame(
        rows, columns=["party", "cost", "error", "cost_of_never", "gain", "gain_error"]
    )


def _regrets(planner: Planner, aimed: Scores, choices: dict[str, int]) -> pd.DataFrame:
    """What each of today's choices costs in each scenario, over the best for that scenario."""
    rows, plans = [], list(choices.values())
    correction = (aimed.scored - aimed.fitted)[plans].mean(axis=1)
    for at, scenario in enumerate(planner.study.scenarios):
        if np.any(is_in := planner.futures.scenario == at):
            costs = aimed.fitted[plans][:, is_in].mean(axis=1) + correction
            each = zip(choices, costs, costs - costs.min(), strict=True)
            rows += [(scenario.name, scenario.weight, *one) for one in each]
    table = pd.DataFrame(rows, columns=["scenario", "weight", "choice", "cost", "regret"])
    return table.astype(dict.fromkeys(("weight", "cost", "regret"), float))
