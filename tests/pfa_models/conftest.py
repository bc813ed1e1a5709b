import numpy as np
import pytest

import hem
import pfa_models
import profiles


@pytest.fixture(scope="session")
def homes():
    """Synthetic homes as a problem: `days` of them, under any tariff."""

    def draw(count, days, seed=0, tariff=None):
        rng = np.random.default_rng(seed)
        traces = profiles.synthesise(profiles.builtin_households(), count, rng, mean_pv_kw=5.5)
        return hem.Problem(
            traces.demand_kw,
            traces.pv_kw,
            traces.pv_size_kw,
            hem.BatteryRange().for_pv(traces.pv_size_kw),
            (tariff or hem.Tariff()).prices(traces.time, "Australia/Sydney"),
        ).select(steps=slice(48 * days))

    return draw


@pytest.fixture(scope="session")
def rough_pfa():
    """Train for a moment."""

    def train(problem, tariff=None, seed=0, effort=0.002, tie_break="flat", **settings):
        return pfa_models.train(
            problem,
            tariff or hem.Tariff(),
            hem.BatteryRange(),
            pfa_models.TrainingSettings(effort=effort, **settings),
            np.random.default_rng(seed),
            tie_break=tie_break,
        )

    return train


@pytest.fixture(scope="session")
def pfa(homes, rough_pfa):
    return rough_pfa(homes(20, 365), effort=0.05)
