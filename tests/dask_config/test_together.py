from dask_config import Runner


def test_calls_that_run_together_are_cached_one_by_one(work, cache, client):
    def run(numbers):
        with Runner(cache=cache, client=client) as runner:
            calls = [(number,) for number in numbers]
            results = runner.run_together("squares", work.squares_together, calls, lambda at: [at])
            return [(one["square"], one["beside"]) for one in results], runner.computed["squares"]

    assert run([1, 2, 3, 2]) == ([(1, 3), (4, 3), (9, 3), (4, 3)], 3)
    assert run([3, 5, 1]) == ([(9, 3), (25, 1), (1, 3)], 1)
