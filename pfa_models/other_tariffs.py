"""Made-up tariffs and batteries, which teach a PFA to carry over to others than its own."""

import numpy as np

from hem import Batteries, Period, Tariff

_CAPACITY_FACTORS, _POWER_FACTORS = (0.5, 2.0), (0.5, 1.5)


def random_tariff(rng: np.random.Generator, grid_charging: bool) -> Tariff:
    """A time-of-use tariff of a kind that retailers offer. Only the ratios of its prices matter."""

    def hours(first: int, last: int, shortest: int, longest: int) -> dict[str, str]:
        start = int(rng.integers(first, last + 1))
        end = start + int(rng.integers(shortest, longest + 1))
        return {"start": f"{start % 24}:00", "end": f"{end % 24}:00"}

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    peak = between(1.2, 4.5)
    days = {"days": ["weekdays"]} if rng.random() < 0.3 else {}
    chances = (
        (0.4, hours(6, 9, 13, 15) | {"import_price": peak ** rng.uniform(0.2, 0.7)}),
        (0.35, hours(23, 25, 4, 7) | {"import_price": between(0.25, 0.7)}),
        (0.2, hours(9, 11, 4, 6) | {"import_price": between(0.3, 0.9)}),
        (0.3, hours(6, 8, 2, 4) | days | {"import_price": peak ** rng.uniform(0.7, 1)}),
        (0.85, hours(14, 18, 3, 7) | days | {"import_price": peak}),
    )
    periods = [Period.model_validate(period) for chance, period in chances if rng.random() < chance]
    lowest = min([1, *(period.import_price or 1 for period in periods)])
    return Tariff(
        import_price=1,
        export_price=lowest * max(rng.uniform(-0.2, 0.9), 0),
        periods=tuple(periods),
        grid_charging=grid_charging,
    )


def resized(batteries: Batteries, rng: np.random.Generator) -> Batteries:
    """Larger and smaller batteries, some stronger for their size and some weaker."""
    capacity, power = (
        np.exp(rng.uniform(np.log(low), np.log(high), len(batteries)))
        for low, high in (_CAPACITY_FACTORS, _POWER_FACTORS)
    )
    return Batteries(
        capacity * batteries.capacity_kwh,
        np.sqrt(capacity) * power * batteries.power_kw,
        batteries.efficiency,
        capacity * batteries.min_kwh,
    )
