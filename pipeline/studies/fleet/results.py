"""Share out the budget, and make the fleet's tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_config import fingerprint
from pipeline.arrays import Floats
from pipeline.outcome import PAGES, Outcome
from pipeline.planning.explaining import WORKS_COLUMNS
from pipeline.planning.ladder import Ladder
from pipeline.planning.measures import Package
from pipeline.planning.sampling import paths_a_draw
from pipeline.studies.fleet.budget import choose, shadow_price
from pipeline.studies.fleet.deciding import Verdict, most_draws
from pipeline.studies.fleet.flows import FIRST_DRAWS
from pipeline.studies.fleet.members import Member, packed, unpacked
from pipeline.studies.fleet.settings import FleetStudy
from pipeline.workspace import Topic

STATUSES = ("funded", "funded in part", "left undone", "wait", "needs nothing", "not studied")

_BUDGETS = (0.5, 0.75, 1, 1.25, 1.5, 2, 3)
_ROW: dict[str, Any] = {
    **dict.fromkeys(("feeder", "name", "status", "problem", "need", "action", "works"), ""),
    **dict.fromkeys(("outlay_today", "net_benefit", "net_benefit_error"), np.nan),
    "funded": False,
    **dict.fromkeys(("firmness", "budget_firmness", "action_alone", "works_alone"), ""),
    **dict.fromkeys(("outlay_alone", "net_benefit_alone", "expected_cost_alone"), np.nan),
    "next_step": "",
    "homes": 0,
    "draws": 0,
    "warnings": "",
    "digest": "",
    "page": "",
}
_MONEY = ("outlay_today", "net_benefit", "net_benefit_error", "outlay_alone", "net_benefit_alone")
_TENDER = ("ceiling_price_per_kw_year", "year", "kw", "hours", "days", "batteries", "share")


class Funding:
    """What the budget buys.

    Attributes:
        packages: The funded works on the network, for each member that could be studied.
    """

    def __init__(
        self, study: FleetStudy, members: Sequence[Member], verdicts: Mapping[Member, Verdict]
    ) -> None:
        self._study, self._members, self._verdicts = study, members, verdicts
        self._options = [one.options for one in verdicts.values()]
        self._price = shadow_price(self._options, study.fleet.budget)
        chosen = choose(self._options, study.fleet.budget).tolist()
        self._chosen = dict(zip(verdicts, chosen, strict=True))
        paths = min(FIRST_DRAWS, most_draws(study)) * paths_a_draw(study)
        self._spending = np.zeros((paths, study.valuation.horizon))
        self._works, self._tenders = list[list[Any]](), list[list[Any]]()
        self.packages: dict[Member, Package] = {one: () for one in members if not one.problem}
        self._rows = [self._row(member) for member in members]

    def outcome(self) -> Outcome:
        """The summary, the tables, and what each feeder's page is drawn from."""
        feeders = pd.DataFrame(self._rows)
        # A feeder that waits is ranked by what is at stake there.
        worth = feeders.pop("worth").fillna(feeders["expected_cost_alone"]).fillna(0)
        turn = feeders["status"].map(STATUSES.index).replace(1, 0)
        feeders = feeders.iloc[np.lexsort((-worth, turn))].reset_index(drop=True)
        feeders.insert(0, "rank", feeders.index + 1)
        works = pd.DataFrame(self._works, columns=["feeder", "name", *WORKS_COLUMNS])
        works = works.astype({"cost": float})
        remedies = works.groupby("remedy", as_index=False).agg(
            feeders=("feeder", "nunique"), assets=("asset", "size"), outlay_today=("cost", "sum")
        )
        tenders = pd.DataFrame(self._tenders, columns=["feeder", "name", *_TENDER])
        tenders = tenders.astype(dict.fromkeys(_TENDER, float) | {"year": int})
        price = self._study.remedies.battery_contract.price_per_kw_year or 0
        tenders["pays"] = tenders["ceiling_price_per_kw_year"] > price
        tables = {
            "feeders": feeders,
            "works": works,
            "remedies": remedies.sort_values("outlay_today", ascending=False),
            "spending": self._spending_table(),
            "budgets": self._budget_table(),
            "tenders": tenders.sort_values(["pays", "year"], ascending=[False, True]),
        }
        funded, alone = self._totals(list(self._chosen.values())), self._totals()
        summary = {
            "preset": self._study.preset,
            "feeders": len(feeders),
            "homes": int(feeders["homes"].sum()),
            "statuses": {one: int((feeders["status"] == one).sum()) for one in STATUSES},
            "draws": int(feeders["draws"].sum()),
            "budget": self._study.fleet.budget,
            **funded,
            "gain_from_more_money": self._price,
            "without_budget": alone,
        }
        return Outcome(summary, tables, _Pages(self._members, self._verdicts))

    def _row(self, member: Member) -> dict[str, Any]:
        row = _ROW | {"feeder": member.feeder, "name": member.name, "homes": member.homes}
        row |= {"digest": member.model.key if member.model else "", "worth": np.nan}
        if member.problem:
            return row | {"status": "not studied", "problem": member.problem}
        if member in self._verdicts:
            row |= self._decided(member, self._verdicts[member], self._chosen[member])
        else:
            row |= dict.fromkeys(_MONEY, 0.0) | dict.fromkeys(("action", "action_alone"), "wait")
            row |= dict.fromkeys(("firmness", "budget_firmness"), "screened")
            years = self._study.valuation.horizon
            row |= {
                "status": "needs nothing",
                "need": f"None today, and no remedy pays within {years} years",
            }
        return row | {"warnings": " ".join(member.warnings), "page": page_name(member)}

    def _decided(self, member: Member, verdict: Verdict, chosen: int) -> dict[str, Any]:
        arrays: Any = verdict.details.load()
        found: Any = verdict.ladder.load()
        about, own, alone = (unpacked(arrays[k]) for k in ("about", f"choice{chosen}", "choice0"))
        is_funded = own["action"] != "wait"
        at, shown = (chosen, own) if is_funded else (0, alone)
        member.note({}, [*shown["doubts"], *about["cautions"]])
        self.packages[member] = Ladder.read(found).packages[own["package"]]
        self._spending += arrays[f"spending{chosen}"]
        self._works += [[member.feeder, member.name, *work] for work in own["rows"]]
        if tender := about["tender"]:
            self._tenders.append([member.feeder, member.name, *(tender[k] for k in _TENDER)])
        if is_funded:
            status = "funded in part" if chosen else "funded"
        else:
            status = "wait" if alone["action"] == "wait" else "left undone"
        worth = verdict.gain[at].mean() / max(verdict.outlay[at], 1)
        return {
            "status": status,
            "need": about["need"],
            "action": shown["action"],
            "works": shown["works"],
            "outlay_today": shown["outlay"],
            "net_benefit": verdict.net_benefit[at].mean(),
            "net_benefit_error": joint_error([verdict.net_benefit[at]]),
            "funded": is_funded,
            "firmness": verdict.firmness(),
            "budget_firmness": verdict.firmness(self._price, chosen),
            "action_alone": alone["action"],
            "works_alone": alone["works"],
            "outlay_alone": alone["outlay"],
            "net_benefit_alone": verdict.net_benefit[0].mean(),
            "expected_cost_alone": float(arrays["expected_cost"]),
            "next_step": about["next_step"],
            "draws": verdict.draws,
            "worth": np.nan if status == "wait" else worth,
        }

    def _totals(self, chosen: Sequence[int] | None = None) -> dict[str, float]:
        each = list(zip(self._verdicts.values(), chosen or [0] * len(self._options), strict=True))
        benefits = [one.net_benefit[at] for one, at in each]
        return {
            "funded": sum(bool(one.outlay[at] or one.gain[at].any()) for one, at in each),
            "outlay_today": float(sum(one.outlay[at] for one, at in each)),
            "net_benefit": float(sum(one.mean() for one in benefits)),
            "net_benefit_error": joint_error(benefits),
        }

    def _budget_table(self) -> pd.DataFrame:
        """What other budgets would buy, up to that which pays for all of the advice."""
        given, most = self._study.fleet.budget, self._totals()["outlay_today"]
        scale = given if given and given < most else most / 2
        budgets = sorted({0, most, *(min(scale * share, most) for share in _BUDGETS)})
        return pd.DataFrame(
            [
                {"budget": float(one)} | self._totals(choose(self._options, one).tolist())
                for one in budgets
            ]
        )

    def _spending_table(self) -> pd.DataFrame:
        percents = (5, 25, 50, 75, 95)
        spread = zip(percents, np.percentile(self._spending, percents, axis=0), strict=True)
        years = {"year": np.arange(self._spending.shape[1]) + 1}
        mean = {"mean": self._spending.mean(axis=0)}
        return pd.DataFrame(years | mean | {f"p{one}": values for one, values in spread})


def joint_error(samples: Sequence[Floats]) -> float:
    """The standard error of a sum of means. Samples share their first draws, and their luck."""
    luck = np.zeros(max(map(len, samples), default=0))
    for one in samples:
        luck[: len(one)] += (one - one.mean()) / np.sqrt(len(one) * (len(one) - 1))
    return float(np.sqrt(luck @ luck))


def page_name(member: Member) -> str:
    """A file name that any system takes, and that no other feeder has."""
    plain = re.sub(r"[^a-z0-9]+", "-", member.name.lower()).strip("-")[-60:]
    return f"{plain}-{fingerprint(member.feeder)[:8]}".lstrip("-")


class _Pages(Mapping[str, bytes]):
    """Each is made only as it is written."""

    def __init__(self, members: Sequence[Member], verdicts: Mapping[Member, Verdict]) -> None:
        self._verdicts = verdicts
        self._members = {f"{PAGES}/{page_name(m)}.json.gz": m for m in members if not m.problem}

    def __getitem__(self, name: str) -> bytes:
        member = self._members[name]
        notices = sorted(member.notices, key=lambda one: member.notices[one] != Topic.DECISIVE)
        page = {"notices": notices, "warnings": member.warnings}
        if member in self._verdicts:
            arrays: Any = self._verdicts[member].details.load()
            page |= unpacked(arrays["page"])
        return packed(page).tobytes()

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)
