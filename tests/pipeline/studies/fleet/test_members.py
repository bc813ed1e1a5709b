import heapq
from itertools import product

import numpy as np
import pytest

from pipeline.studies.fleet.members import Member, batches, faults_stay_local


@pytest.mark.parametrize(("feeders", "threads"), [(29, 2), (29, 16), (3000, 200)])
def test_batches_hold_each_call_once_and_keep_the_workers_even(feeders, threads):
    rng = np.random.default_rng(feeders)
    sizes = zip(rng.integers(4, 190, feeders), rng.integers(2, 15, feeders), strict=True)
    members = [Member("", "", homes=homes, packages=packages) for homes, packages in sizes]
    calls = dict(enumerate(product(members, range(4))))
    dealt, busy_until = batches(calls, threads), [0] * threads
    assert sorted(at for batch in dealt for at in batch) == list(calls)
    for batch in dealt:
        assert sum(one.homes for one in {calls[at][0] for at in batch}) <= 640
        work = sum(calls[at][0].homes * calls[at][0].packages for at in batch)
        heapq.heapreplace(busy_until, busy_until[0] + work)
    assert max(busy_until) < 1.05 * np.mean(busy_until)


def test_one_calls_fault_leaves_the_others_their_results():
    inverses = faults_stay_local(lambda calls: ({"inverse": 1 / x} for (x,) in calls))
    found = inverses([(1,), (2,), (0,), (4,), (5,)])
    assert [one.get("inverse") for one in found] == [1, 0.5, None, 0.25, 0.2]
    assert "division by zero" in found[2]["problem"]
