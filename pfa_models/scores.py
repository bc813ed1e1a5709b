"""How well a policy does, against the DP, self-consumption and no battery."""

import math
from dataclasses import dataclass

import numpy as np

from hem import (
    DynamicProgramme,
    Policy,
    Problem,
    Schedule,
    SelfConsumption,
    TieBreak,
    bill,
    check_schedule,
)


@dataclass(frozen=True)
class Performance:
    """What one way of running the batteries achieves.

    Attributes:
        saving: The fall in the mean home's bill, over all the days scored.
        import_peak_kw: The group's highest import, per home.
        export_peak_kw: The group's highest export, per home.
    """

    saving: float
    import_peak_kw: float
    export_peak_kw: float


@dataclass(frozen=True)
class Scores:
    """A policy beside its yardsticks, on the same homes and days."""

    homes: int
    days: float
    policy: Performance
    dp: Performance
    self_consumption: Performance
    no_battery: Performance

    @property
    def saving_share(self) -> float:
        """The share of the DP's saving; NaN if the DP saves nothing."""
        return _share(self.policy.saving, self.dp.saving)

    @property
    def export_cut_share(self) -> float:
        """The share of the DP's cut in the group's export peak; NaN if the DP cuts nothing."""
        before_kw = self.no_battery.export_peak_kw
        return _share(before_kw - self.policy.export_peak_kw, before_kw - self.dp.export_peak_kw)

    def shortfalls(self, tie_break: TieBreak) -> list[str]:
        """Where the policy did harm, as phrases. Under "greedy" a higher peak is expected."""
        faults = []
        if self.policy.saving < self.self_consumption.saving:
            faults.append(
                f"saved {self.policy.saving:,.2f} a home, less than self-consumption's "
                f"{self.self_consumption.saving:,.2f}"
            )
        return faults + self.raised_peak(tie_break)

    def raised_peak(self, tie_break: TieBreak) -> list[str]:
        """The one of the `shortfalls` that harms the network, if it is among them."""
        before_kw, after_kw = self.no_battery.import_peak_kw, self.policy.import_peak_kw
        if tie_break == "greedy" or after_kw <= before_kw + 0.005:
            return []
        return [f"raised the group's import peak from {before_kw:.2f} to {after_kw:.2f} kW a home"]

    def describe(self, name: str = "This policy") -> str:
        """A small table, and the two shares in a sentence."""
        rows = {
            "No battery": self.no_battery,
            "Self-consumption": self.self_consumption,
            "DP": self.dp,
            name: self.policy,
        }
        scope = f"{self.homes} home{'s' * (self.homes != 1)}, {self.days:.4g} days"
        lines = [f"{scope:<24}{'Saving a home':>15}{'Import peak':>15}{'Export peak':>15}"]
        lines += [
            f"{label:<24}{row.saving:>15,.2f}{row.import_peak_kw:>12.2f} kW"
            f"{row.export_peak_kw:>12.2f} kW"
            for label, row in rows.items()
        ]
        shares = {
            "saving": self.saving_share,
            "cut in the group's export peak": self.export_cut_share,
        }
        earned = [f"{v:.1%} of the DP's {what}" for what, v in shares.items() if not math.isnan(v)]
        if earned and name != "DP":
            lines.append(f"{name} gives {' and '.join(earned)}.")
        return "\n".join(lines)


def evaluate(policy: Policy | Schedule, problem: Problem, tie_break: TieBreak = "flat") -> Scores:
    """Score a policy beside the dynamic programme, self-consumption and no battery.

    Args:
        policy: Or a schedule that one has made. It must keep to the batteries' limits.
        problem: The homes to score it on.
        tie_break: The dynamic programme's.

    Returns:
        For each, the mean home's saving in the tariff's money, and the peaks in kW a home.

    Examples:
        With no PV, self-consumption saves nothing, while charging in the cheap hour saves 0.4.

        >>> import numpy as np
        >>> import hem
        >>> import pfa_models
        >>> hours = np.array(["2025-01-01T06:00", "2025-01-01T07:00"], "datetime64[m]")
        >>> prices = hem.Prices(hours, import_price=[0.1, 0.5], export_price=[0, 0])
        >>> battery = hem.Batteries(capacity_kwh=5, power_kw=3, efficiency=1, min_kwh=0)
        >>> problem = hem.Problem([[0, 1]], [[0, 0]], [0], battery, prices)
        >>> scores = pfa_models.evaluate(hem.SelfConsumption(), problem)
        >>> print(f"{scores.policy.saving:.1f} of {scores.dp.saving:.1f}")
        0.0 of 0.4
    """
    return score_steps(policy, problem, tie_break, slice(None))


def score_steps(
    policy: Policy | Schedule, problem: Problem, tie_break: TieBreak, steps: slice
) -> Scores:
    """Run over the whole problem, and score only some of its steps."""
    schedule = policy if isinstance(policy, Schedule) else policy.schedule(problem)
    check_schedule(problem, schedule)
    net_kw, prices = problem.net_kw[:, steps], problem.prices.during(steps)
    unaided = bill(net_kw, prices).mean()

    def measure(made: Schedule | None) -> Performance:
        grid_kw = net_kw + made.battery_kw[:, steps] if made else net_kw
        group_kw = grid_kw.mean(axis=0, dtype=np.float64)
        return Performance(
            saving=float(unaided - bill(grid_kw, prices).mean()),
            import_peak_kw=max(0.0, float(group_kw.max())),
            export_peak_kw=max(0.0, float(-group_kw.min())),
        )

    return Scores(
        homes=len(net_kw),
        days=len(prices.time) * prices.step_hours / 24,
        policy=measure(schedule),
        dp=measure(DynamicProgramme(tie_break).schedule(problem)),
        self_consumption=measure(SelfConsumption().schedule(problem)),
        no_battery=measure(None),
    )


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 1e-4 else math.nan
