"""Best responses: the most that one customer could gain by changing size alone."""

import numpy as np

from networks.arrays import Floats
from pipeline.pv_game.payoffs import Payoffs

_REFINEMENTS = 8
# A refinement must promise this share of the price of the largest system.
_WORTHWHILE = 1e-4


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
