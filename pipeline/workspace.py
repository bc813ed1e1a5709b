"""What a study works with while it runs."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Any, TypeVar

from dask_config import Runner

if TYPE_CHECKING:
    from hem import Policy

Value = TypeVar("Value")


class Topic(StrEnum):
    """The headings of what was assumed, in the report's order."""

    DECISIVE = "Could change the answer"
    FEEDER = "The feeder"
    HOMES = "The homes and their weather"
    BATTERIES = "The batteries"
    METHOD = "The method"


class Workspace:
    """The cluster and cache, the stopwatch, and the notices gathered for the report."""

    def __init__(self, runner: Runner, policy: "Policy | None" = None) -> None:
        self.runner = runner
        self.policy = policy
        self.seconds: dict[str, float] = {}
        self.notices: dict[str, Topic] = {}
        self.warnings: list[str] = []
        self._inputs: list[tuple[Callable[..., Any], tuple[Any, ...], Any]] = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time spent inside towards `seconds[name]` in the summary."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def notify(self, notices: Iterable[str], topic: Topic = Topic.METHOD) -> None:
        """Record assumptions that were made for the user. The report lists them."""
        for notice in notices:
            self.notices.setdefault(notice, topic)

    def warn(self, warnings: Sequence[str]) -> None:
        """Record notices that put the result in doubt. The report and the terminal show them."""
        self.warnings.extend(warning for warning in warnings if warning not in self.warnings)
        self.notify(warnings, Topic.DECISIVE)

    def input(self, stage: str, read: Callable[..., Value], *arguments: Any) -> Value:
        """Call `read` once in a run for these arguments, and count its time towards the stage."""
        for function, earlier, value in self._inputs:
            if (
                function is read
                and len(earlier) == len(arguments)
                and all(map(_is_same, earlier, arguments))
            ):
                return value
        with self.stage(stage):
            value = read(*arguments)
        self._inputs.append((read, arguments, value))
        return value


def _is_same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, Hashable) and (one == other) is True)
