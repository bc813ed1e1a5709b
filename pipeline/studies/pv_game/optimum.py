"""The best sizes: for one customer acting alone, and for all the customers together."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from pipeline.arrays import Floats
from pipeline.studies.pv_game.payoffs import Payoffs

_REFINEMENTS = 8
# A refinement must promise this share of the price of the largest system.
_WORTHWHILE = 1e-4
_MOST_GRADIENTS = 60
# Shares of the total payoff, and of the price of a kW.
_LEAST_GAIN, _FLAT = 1e-5, 2e-3


def best_response(
    whole_year: Payoffs, estimate: Payoffs, sizes_kw: Floats, home: int, payoff: float
) -> tuple[float, float]:
    """The home's best size given the others', and its payoff there over the whole year.

    Payoffs need not be concave, so `estimate` first scans every size for peaks. Each peak is then
    climbed on the whole year, as is the present size, whose payoff is `payoff`.
    """
    pv = whole_year.game.pv
    scan_kw, scan = estimate.scan(sizes_kw, home, payoff)
    padded = np.pad(scan, 1, constant_values=-np.inf)
    peaks_kw = scan_kw[(scan > padded[:-2]) & (scan >= padded[2:])]
    known = {0.0: 0.0, float(sizes_kw[home]): payoff}

    def value(size_kw: float) -> float:
        if size_kw not in known:
            known[size_kw] = whole_year.if_changed(sizes_kw, home, size_kw)[home]
        return known[size_kw]

    def climb(size_kw: float, stride_kw: float) -> None:
        while True:
            beside = [max(size_kw - stride_kw, 0.0), min(size_kw + stride_kw, pv.max_kw)]
            better = max(beside, key=value)
            if value(better) <= value(size_kw):
                break
            size_kw = better
        bracket = sorted({size_kw, *beside})
        if len(bracket) == 2:
            bracket.insert(1, sum(bracket) / 2)
        for _ in range(_REFINEMENTS):
            values = [value(size) for size in bracket]
            curve = np.polynomial.Polynomial.fit(bracket, values, 2)
            if curve.coef[2] >= 0:
                return
            vertex = float(np.clip(curve.deriv().roots()[0], bracket[0], bracket[-1]))
            if curve(vertex) - max(values) < _WORTHWHILE * pv.price_per_kw * pv.max_kw:
                return
            four = sorted([*bracket, vertex])
            bracket = four[:3] if four.index(max(four, key=value)) < 2 else four[1:]

    spacing_kw = float(scan_kw[1])
    climb(float(sizes_kw[home]), spacing_kw / 2)
    for peak_kw in peaks_kw[np.abs(peaks_kw - sizes_kw[home]) > spacing_kw]:
        climb(float(peak_kw), spacing_kw / 2)
    best_kw = max(known, key=value)
    return best_kw, float(known[best_kw])


def total_slopes(payoffs: Payoffs, sizes_kw: Floats, homes: Iterable[int]) -> Floats:
    """What a kW more at each of `homes` adds to the total payoff."""
    return np.array([payoffs.slopes(sizes_kw, home).sum() for home in homes])


def maximise_total(payoffs: Payoffs, start_kw: Floats, true_slopes: Floats | None = None) -> Floats:
    """The local maximum that L-BFGS-B reaches from `start_kw`, shape (home,).

    Args:
        true_slopes: The whole year's `total_slopes` at the start. If `payoffs` comes from a
            sample, it is tilted to match them.
    """
    pv, homes = payoffs.game.pv, range(len(start_kw))
    tilt = 0.0 if true_slopes is None else true_slopes - total_slopes(payoffs, start_kw, homes)

    def cost(shares: Floats) -> tuple[float, Floats]:
        sizes_kw = shares * pv.max_kw
        total = payoffs(sizes_kw).sum() + np.sum(tilt * sizes_kw)
        slopes = total_slopes(payoffs, sizes_kw, homes) + tilt
        return -total / (pv.price_per_kw * pv.max_kw), -slopes / pv.price_per_kw

    found = minimize(
        cost,
        start_kw / pv.max_kw,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(start_kw),
        options={"maxfun": _MOST_GRADIENTS, "maxls": 5, "ftol": _LEAST_GAIN, "gtol": _FLAT},
    )
    return found.x * pv.max_kw
