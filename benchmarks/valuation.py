"""Longstaff and Schwartz's American put: `rov` against QuantLib's Monte Carlo engine, on one core.

Both price on 100,000 antithetic paths and 50 dates with a cubic basis, and both draw their own
paths within the time. Run with `python benchmarks/valuation.py`.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import QuantLib as ql
from threadpoolctl import threadpool_limits

import rov

SPOT, STRIKE, RATE, VOLATILITY, DATES, PATHS = 36.0, 40.0, 0.06, 0.2, 50, 100_000
PUBLISHED, ROUNDS = 4.478, 5


def solve_put() -> rov.Valuation:
    stock = {"spot": rov.Gbm(SPOT, RATE, VOLATILITY)}
    times = np.linspace(0, 1, DATES + 1)
    paths = rov.simulate(stock, times, PATHS, np.random.default_rng(1), antithetic=True)
    exercise = rov.Move("held", "exercised", lambda now: STRIKE - now["spot"])
    return rov.solve(rov.Project(paths, [exercise], discount_rate=RATE))


def ours() -> tuple[float, float]:
    valuation = solve_put()
    return valuation.value, valuation.error


def quantlib(fitting_paths: int) -> tuple[float, float]:
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, days)
        ),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), ql.AmericanExercise(today, today + 365)
    )
    # QuantLib counts an antithetic pair as one sample.
    engine = ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=DATES,
        antitheticVariate=True,
        requiredSamples=PATHS // 2,
        nCalibrationSamples=fitting_paths // 2,
        polynomOrder=3,
        seed=1,
    )
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


def race(engines: dict[str, Callable[[], tuple[float, float]]]) -> dict[str, tuple[float, ...]]:
    """Each engine's value, error and least time. They take turns, to share any change in load."""
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in engines}
    for _ in range(ROUNDS):
        for name, price in engines.items():
            start = time.process_time()
            runs[name].append((*price(), time.process_time() - start))
    return {name: min(results, key=lambda run: run[-1]) for name, results in runs.items()}


def main() -> None:
    engines = {
        "rov, cross-fitted on all the paths": ours,
        "QuantLib, fitted on its default 4,096 further paths": partial(quantlib, 4096),
        "QuantLib, fitted on 100,000 further paths": partial(quantlib, PATHS),
    }
    with threadpool_limits(1):
        results = race(engines)
        bounds = rov.bracket(solve_put(), np.random.default_rng(2), paths=4000)
    (*_, own_seconds), *peers = results.values()
    print("| Engine | Value | Standard error | Seconds | Times rov's |\n|---|---|---|---|---|")
    for name, (value, error, seconds) in results.items():
        ratio = seconds / own_seconds
        print(f"| {name} | {value:.3f} | {error:.3f} | {seconds:.2f} | {ratio:.1f} |")
    least = min(seconds for *_, seconds in peers) / own_seconds
    print(
        f"\n`rov` is {least:.1f} times as fast as the fastest peer. Published value: {PUBLISHED}."
    )
    print(
        f"Bracket: {bounds.lower:.3f} to {bounds.upper:.3f}, each ± {bounds.upper_error:.3f};"
        f" {bounds.upper / bounds.lower - 1:.1%} wide."
    )


if __name__ == "__main__":
    main()
