import numpy as np

from profiles.synthesiser.markov import STATES, accumulate, fit_transitions, walk


def plain_walk(cumulative, chain_of_day, seed):
    state, path, wrap = STATES // 2, [], 2**64
    for chain in chain_of_day:
        for step in range(48):
            bits = seed = (seed + 0x9E3779B97F4A7C15) % wrap
            bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % wrap
            bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % wrap
            uniform = (bits >> 32) * 65535 >> 32
            state = np.searchsorted(cumulative[chain, step, state], uniform, side="right")
            path.append(state)
    return np.reshape(path, (-1, 48))


def test_walk_equals_plain_inverse_sampling():
    rng = np.random.default_rng(0)
    cumulative = accumulate(rng.dirichlet(np.full(STATES, 0.2), (3, 48, STATES)))
    chains = rng.integers(3, size=20)
    assert (walk(cumulative, chains, np.uint64(7)) == plain_walk(cumulative, chains, 7)).all()


def test_a_fitted_chain_keeps_each_steps_distribution_and_the_correlation():
    rng = np.random.default_rng(0)
    noise = np.convolve(rng.normal(size=3000 * 48), 0.8 ** np.arange(40) * 0.6, "same")
    wave = 6 * np.sin(np.arange(48) * 2 * np.pi / 48)
    states = np.clip(np.rint(16 + wave + 3 * noise.reshape(-1, 48)), 0, STATES - 1).astype(int)
    cumulative = accumulate(fit_transitions(states)[None])
    path = walk(cumulative, np.zeros(3000, np.int64), np.uint64(1)).astype(float)
    # Four standard errors of 3,000 days, for states with a standard deviation of 3.
    np.testing.assert_allclose(path.mean(axis=0), states.mean(axis=0), atol=0.22)
    np.testing.assert_allclose(path.std(axis=0), states.std(axis=0), atol=0.16)
    residual = (path - wave).ravel()
    assert abs(np.corrcoef(residual[1:], residual[:-1])[0, 1] - 0.8) < 0.03


def test_smoothing_allows_a_transition_that_was_never_seen():
    states = np.repeat(np.arange(10, 20), 50)[:, None] * np.ones(48, int)
    row = fit_transitions(states)[5, 15]
    assert row.argmax() == 15
    assert row[14] > 0 and row[16] > 0
