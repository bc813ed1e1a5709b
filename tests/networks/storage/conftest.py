import highspy
import numpy as np
import pytest
from scipy import sparse

from networks import Power


@pytest.fixture(scope="session")
def days():
    """Makes uneven days of evening demand and midday export, in steps of two hours."""

    def make(feeder, count=3, seed=0):
        rng = np.random.default_rng(seed)
        hours = 2.0 * np.arange(12 * count)
        homes = len(feeder.homes)
        evening = np.exp(-(((hours % 24 - 18) / 3) ** 2))
        noon = np.exp(-(((hours % 24 - 12) / 3) ** 2))
        kw = rng.uniform(0.3, 1.5, (homes, len(hours))) * (1 + 5 * evening)
        pv_kw = rng.uniform(0, 7, (homes, count)).repeat(12, axis=1) * noon
        return Power(kw, 0.3 * kw, pv_kw, hours=hours, step_hours=2.0)

    return make


@pytest.fixture(scope="session")
def whole_programme():
    """The least of `Σ 2 slope·p + p·R·p`, with every limit written out, by HiGHS's active sets.

    Its variables are the powers, each unit's charge at midnight, and its size.
    """

    def solve(slope, resistance, band, capacity_kwh, step_hours, duration_hours, midnight_kwh=None):
        units, steps = slope.shape
        each, eye, none = round(24 / step_hours), np.eye(units), np.zeros((units * steps, units))
        so_far = np.kron(eye, np.kron(np.eye(steps // each), np.tri(each))) * step_hours
        own, power = eye.repeat(steps, axis=0), np.eye(units * steps)
        volts = np.kron(band.drop, np.eye(steps))
        blocks = [
            (np.hstack([so_far, none, none])[each - 1 :: each], 0, 0),
            (np.hstack([so_far, own, none]), 0, np.inf),
            (np.hstack([so_far, own, -own]), -np.inf, 0),
            (np.hstack([power, none, -own / duration_hours]), -np.inf, 0),
            (np.hstack([power, none, own / duration_hours]), 0, np.inf),
            (np.r_[np.zeros(units * steps + units), np.ones(units)][None], 0, capacity_kwh),
            (
                np.pad(volts, ((0, 0), (0, 2 * units))),
                (band.level - band.high).ravel(),
                (band.level - band.low).ravel(),
            ),
        ]
        if midnight_kwh is not None:
            blocks.append((np.hstack([0 * power, own, none]), midnight_kwh, midnight_kwh))
        rows = sparse.csr_array(np.vstack([block[0] for block in blocks]))
        low, high = (
            np.concatenate([np.broadcast_to(block[end], len(block[0])) for block in blocks])
            for end in (1, 2)
        )
        count, scale = rows.shape[1], 1 / resistance.max()
        curvature = np.pad(np.kron(2 * scale * resistance, np.eye(steps)), (0, 2 * units))
        lower = sparse.csc_array(np.tril(curvature))
        highs = highspy.Highs()
        highs.silent()
        highs.addVars(count, np.full(count, -1e5), np.full(count, 1e5))
        highs.changeColsCost(slope.size, np.arange(slope.size), 2 * scale * slope.ravel())
        highs.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
        highs.passHessian(count, lower.nnz, 1, lower.indptr, lower.indices, lower.data)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return np.inf
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getObjectiveValue() / scale

    return solve
