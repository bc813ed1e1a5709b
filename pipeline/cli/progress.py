"""Show progress on standard error: bars on a terminal, occasional lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def show_progress() -> Iterator[Callable[[str, int, int], None]]:
    """A callback that takes a stage's name, the tasks done and the tasks in all."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Log().update
        return
    stages: dict[str, bars.TaskID] = {}
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("left"),
        bars.TimeRemainingColumn(),
        console=console,
    ) as display:

        def update(label: str, done: int, total: int) -> None:
            if label not in stages:
                stages[label] = display.add_task(label, total=total, completed=done)
            elif display.tasks[stages[label]].finished and done < total:
                display.reset(stages[label], total=total, completed=done)
            display.update(stages[label], completed=done, total=total)

        yield update


class _Log:
    def __init__(self) -> None:
        self._label = ""
        self._began = (0.0, 0)
        self._printed = (0.0, -1)

    def update(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if label != self._label or done < self._printed[1]:
            self._label, self._began = label, (now, done)
        elif done == self._printed[1] or (
            done < total and now - self._printed[0] < _SECONDS_BETWEEN_LINES
        ):
            return
        self._printed = (now, done)
        line = f"{label}: {done}/{total}"
        if self._began[1] == total:
            line += ", already done"
        elif self._began[1] < done < total:
            left = (now - self._began[0]) * (total - done) / (done - self._began[1])
            line += f", about {timedelta(seconds=round(left))} left"
        print(line, file=sys.stderr, flush=True)
