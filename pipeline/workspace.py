"""What a study works with while it runs."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from dask_config import Runner

if TYPE_CHECKING:
    from hem import Policy

Value = TypeVar("Value")


class Workspace:
    """The cluster and cache, the stopwatch, and the notices gathered for the report."""

    def __init__(self, runner: Runner, policy: "Policy | None" = None) -> None:
        self.runner = runner
        self.policy = policy
        self.seconds: dict[str, float] = {}
        self.notices: list[str] = []
        self._inputs: dict[str, Any] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time spent inside towards `seconds[name]` in the summary."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def notify(self, notices: Iterable[str]) -> None:
        """Record assumptions that were made for the user. The report lists them."""
        self.notices.extend(notice for notice in notices if notice not in self.notices)

    def input(self, name: str, read: Callable[[], Value]) -> Value:
        """Read an input the first time that it is asked for, as a stage of that name."""
        if name not in self._inputs:
            with self.stage(name):
                self._inputs[name] = read()
        return self._inputs[name]
