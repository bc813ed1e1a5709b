"""A fleet's feeders as the client knows them, and their stages on the workers.

The client holds a few kilobytes of each. All else stays in the cache until a task needs it.
"""

import gzip
import json
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, NamedTuple

import numpy as np

from dask_config import Runner, Shared, fingerprint
from pipeline.arrays import Floats, Ints
from pipeline.workspace import Topic

Arrays = Mapping[str, Any]
Call = tuple[Any, ...]
Stage = Callable[[list[Call]], Iterable[Arrays]]

# What one task holds at once, which keeps a worker under about 2 GB.
_MOST_FEEDERS, _MOST_HOMES = 12, 640
# A stopped run loses a task for each worker, so none is very long.
_MOST_DRAWS, _TURNS = 4, 1.5


class Site(NamedTuple):
    """What sets one feeder's homes apart.

    Attributes:
        shares: Today's, by driver, where they are not the study's.
        demand: Each home's multiple of the household model's, if a peak was measured.
    """

    shares: dict[str, float]
    demand: Floats | None = None


@dataclass(eq=False)
class Member:
    """One row of the fleet: a model, a substation, or one circuit of a large model.

    Attributes:
        feeder: Its path.
        model: The `feeder_bytes` of it.
        packages: Of works, on its ladder. With its homes, they tell how long it takes.
        whole: The large model that it is a circuit of, with its homes' places there in `within`.
        problem: Why it could not be studied.
    """

    feeder: str
    name: str
    model: Shared | None = None
    homes: int = 0
    packages: int = 1
    site: Site = field(default_factory=lambda: Site({}))
    measured_kva: float | dict[str, float] | None = None
    whole: "Member | None" = None
    within: Ints | None = None
    problem: str = ""
    notices: dict[str, Topic] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def note(self, notices: Mapping[str, str], warnings: Iterable[str]) -> None:
        """Record each once. Most are the same for many feeders."""
        self.warnings += [one for one in map(sys.intern, warnings) if one not in self.warnings]
        known = {*self.notices, *self.warnings}
        self.notices |= {
            sys.intern(one): Topic(topic) for one, topic in notices.items() if one not in known
        }


def faults_stay_local(stage: Stage) -> Stage:
    """Give a call that fails the result `{"problem": cause}`, and still do the others."""

    @wraps(stage)
    def guarded(calls: list[Call]) -> list[Arrays]:
        try:
            return list(stage(calls))
        except (MemoryError, OSError, ImportError):
            raise  # The computer is at fault, so the cache must not keep it against the feeder.
        except Exception as error:
            if len(calls) == 1:
                return [{"problem": cause(error)}]
        return guarded(calls[: len(calls) // 2]) + guarded(calls[len(calls) // 2 :])

    return guarded


def cause(error: Exception) -> str:
    """On one line."""
    text = " ".join(str(error).split())
    return text if hasattr(error, "bad_input") else f"It failed with {type(error).__name__}: {text}"


def run_stage(
    runner: Runner,
    label: str,
    stage: Stage,
    calls: Sequence[tuple[Member, Call]],
    draws: Sequence[int] | None = None,
) -> list[Shared]:
    """Each call's result, to be read from the cache when it is needed.

    Args:
        draws: Whose homes each call needs. By default the calls have no work in common.
    """

    def deal(missing: list[int]) -> Iterable[Sequence[int]]:
        if draws is None:
            return [[at] for at in sorted(missing, key=lambda at: -calls[at][0].homes)]
        return batches({at: (calls[at][0], draws[at]) for at in missing}, runner.threads)

    if not calls:
        return []
    results = runner.run_together(label, stage, [call for _, call in calls], deal)
    return [Shared(key, partial(results.__getitem__, at)) for at, key in enumerate(results.keys)]


def succeeded(
    members: Iterable[Member], results: Iterable[Shared]
) -> Iterator[tuple[Member, Shared, Arrays]]:
    """Those whose call worked, with its result. The others get their `problem`."""
    for member, result in zip(members, results, strict=True):
        arrays: Any = result.load()
        if "problem" in arrays:
            member.problem = str(arrays["problem"])
        else:
            yield member, result, arrays


def as_list(inputs: Iterable[Shared | None]) -> Shared:
    """Several inputs as one."""
    each = [one for one in inputs if one]
    return Shared(fingerprint([one.key for one in each]), lambda: [one.load() for one in each])


def batches(calls: Mapping[int, tuple[Member, int]], threads: int) -> list[list[int]]:
    """Deal out calls, each for a member in a draw, so that the workers finish together.

    Feeders in a batch share each draw's homes, and its draws share each feeder's preparation. So
    the first batches are large, and later ones take ever less of the work that is left.
    """
    by_member = defaultdict[Member, dict[int, int]](dict)
    for at, (member, draw) in calls.items():
        by_member[member][draw] = at
    work = {member: max(member.homes, 1) * member.packages for member in by_member}
    alike = defaultdict[tuple[int, ...], deque[Member]](deque)
    for member in sorted(work, key=work.__getitem__, reverse=True):
        alike[tuple(by_member[member])].append(member)
    left, found = sum(work[member] for member, _ in calls.values()), list[tuple[int, list[int]]]()
    for draws, waiting in alike.items():
        while waiting:
            group, done = [waiting.popleft()], 0
            while (
                waiting
                and len(group) < _MOST_FEEDERS
                and sum(one.homes for one in (*group, waiting[0])) <= _MOST_HOMES
                and sum(work[one] for one in (*group, waiting[0])) <= left / (_TURNS * threads)
            ):
                group.append(waiting.popleft())
            a_draw = sum(work[one] for one in group)
            while done < len(draws):
                count = int(np.clip(left / (_TURNS * threads) // a_draw, 1, _MOST_DRAWS))
                own, done = draws[done : done + count], done + count
                found.append((a_draw * len(own), [by_member[m][d] for m in group for d in own]))
                left -= found[-1][0]
    return [batch for _, batch in sorted(found, key=lambda one: -one[0])]


def packed(value: object) -> np.ndarray:
    """Plain values as compressed JSON, which a task can return."""
    text = json.dumps(value, default=lambda one: one.tolist(), separators=(",", ":"))
    return np.frombuffer(gzip.compress(text.encode(), 3, mtime=0), np.uint8)


def unpacked(content: np.ndarray | bytes) -> Any:
    """What was `packed`."""
    return json.loads(gzip.decompress(bytes(content)))
