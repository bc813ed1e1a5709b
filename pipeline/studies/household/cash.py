"""What each purchase is worth, from the day it is made to the horizon."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.arrays import Floats, Ints
from pipeline.studies.household.graph import Purchase
from pipeline.studies.household.settings import NOTHING, HouseholdStudy
from pipeline.study_file.study import random_stream
from rov import Gbm, Move, Now, Paths, Project, Realised, simulate


class HouseholdCash:
    """Simulated prices, each as a multiple of today's, and the cash of purchases on them.

    A purchase's worth is linear in the three prices, so its expectation has a closed form.
    """

    def __init__(self, study: HouseholdStudy, yearly_saving: Mapping[str, float]) -> None:
        self._study, self._saving = study, {NOTHING: 0.0, **yearly_saving}
        valuation = study.valuation
        trends = {"electricity": study.electricity, "pv": study.pv, "battery": study.battery}
        processes = {name: Gbm(1, t.drift_by_year(), t.volatility) for name, t in trends.items()}
        years, dates = np.arange(valuation.horizon_years + 1), valuation.last_purchase_year + 1
        rng, is_even = random_stream(study.seed, "prices"), valuation.paths % 2 == 0
        whole = simulate(processes, years, valuation.paths, rng, antithetic=is_even)
        self.paths = Paths(whole.times[:dates], {n: whole[n][:, :dates] for n in trends}, is_even)

        ahead = years - years[:dates, None]
        discount = np.exp(-valuation.discount_rate * ahead)
        weights = {
            "electricity": discount * (ahead > 0),
            "pv": discount * _renewals(ahead, study.pv.life_years),
            "battery": discount * _renewals(ahead, study.battery.life_years),
        }
        self._expected, self._realised = {}, {}
        for name, process in processes.items():
            mean = np.array([process.expected(1, 0, year) for year in whole.times])
            self._expected[name] = weights[name] @ mean / mean[:dates]
            self._realised[name] = whole[name] @ weights[name].T

    def expected(self, purchase: Purchase, now: Now) -> Floats:
        """The worth given the prices of the day, in money of that day. Shape (path,)."""
        return np.sum(
            [
                (at_once + later * self._expected[name][now.date]) * now[name]
                for name, (at_once, later) in self._amounts(purchase).items()
            ],
            axis=0,
        )

    def project(self, purchases: Sequence[Purchase], *, realised: bool = False) -> Project:
        """The option to make these purchases.

        Args:
            realised: Score each path on the prices that follow a purchase, and not on their
                expectation. The decisions and the mean are the same, with more noise.
        """
        moves = [self._move(purchase, realised) for purchase in purchases]
        rate = self._study.valuation.discount_rate
        return Project(self.paths, moves, discount_rate=rate, start=NOTHING)

    def _move(self, purchase: Purchase, realised: bool) -> Move:
        def expected(now: Now) -> Floats:
            return self.expected(purchase, now)

        if not realised:
            return Move(purchase.source, purchase.target, expected)
        values = sum(
            at_once * self.paths[name] + later * self._realised[name]
            for name, (at_once, later) in self._amounts(purchase).items()
        )
        return Move(purchase.source, purchase.target, Realised(values, expected))

    def _amounts(self, purchase: Purchase) -> dict[str, tuple[float, float]]:
        """At today's prices: the cash on the day, and the cash of each later year or renewal."""
        pv, battery = purchase.pv_price, purchase.battery_price
        paid = 1 - self._study.choices.bundle_discount if pv and battery else 1
        return {
            "electricity": (0, self._saving[purchase.target] - self._saving[purchase.source]),
            "pv": (-paid * pv, -pv),
            "battery": (-paid * battery, -battery),
        }


def _renewals(ahead: Ints, life_years: int) -> Floats:
    """Units bought again in each year, less the unused life sold in the last. (date, year)."""
    units = ((ahead > 0) & (ahead % life_years == 0)).astype(float)
    units[:, -1] = -(-ahead[:, -1] % life_years) / life_years
    return units
