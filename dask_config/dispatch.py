"""Feed one stage's tasks to a cluster, a few at a time, and save each result as it comes."""

import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from dask_config.errors import RunStoppedError
from dask_config.parcel import Parcel
from dask_config.remote import Call, execute, return_free_memory
from dask_config.roster import Roster
from dask_config.tasks import Arrays, Shared, Task
from dask_config.versions import Versions

TASKS_PER_THREAD = 2  # one running, and one ready for when it ends
_SAVERS = 2
_MOST_LOSSES = 5
_POLL_SECONDS = 0.05
_LARGE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _Flight:
    key: str
    worker: str
    future: Future


@dataclass(frozen=True)
class _Sent:
    future: Future
    size_bytes: int


class _LostError(Exception):
    """A task, or an input of it, went down with a worker."""


class Dispatch:
    """One stage on a cluster.

    Args:
        tasks: By cache key, in the order in which to start them.
        versions: What a worker must have to be given a task.
        save: Stores a result. It is called from other threads.
        frugal: Let the workers finish with one large input before they get the next. That halves
            their memory, and idles them for about half a task each time.
    """

    def __init__(
        self,
        client: Client,
        roster: Roster,
        label: str,
        tasks: dict[str, Task],
        versions: Versions,
        save: Callable[[str, Arrays], None],
        frugal: bool,
    ) -> None:
        self._client, self._roster, self._label = client, roster, label
        self._tasks, self._versions, self._save, self._frugal = tasks, versions, save, frugal
        self._waiting = deque(tasks)
        self._flying: dict[str, _Flight] = {}
        self._load: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()
        self._users = Counter(shared for task in tasks.values() for shared in task.shared)
        self._waiting_users = self._users.copy()
        self._sent: dict[Shared, _Sent] = {}
        self._packed: dict[Shared, Parcel] = {}
        self._ended: queue.SimpleQueue[_Flight | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[tuple[_Flight, BaseException | None]]
        self._outcomes = queue.SimpleQueue()

    def finished(self) -> Iterator[str]:
        """Run the tasks, and yield each one's key once its result is saved."""
        # Fetching can block for as long as a lost result takes to compute again, so it is not
        # done in the thread that replaces workers and answers Ctrl-C.
        savers = [threading.Thread(target=self._save_results, daemon=True) for _ in range(_SAVERS)]
        try:
            for saver in savers:
                saver.start()
            while self._waiting or self._flying:
                self._roster.refresh()
                self._top_up()
                try:
                    flight, error = self._outcomes.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                if self._settle(flight, error):
                    yield flight.key
        except Exception:
            if self._client.status != "running":
                self._roster.refresh(now=True)  # which says why, better than Dask's own error
            raise
        finally:
            self._abandon(savers)

    def _top_up(self) -> None:
        threads = self._roster.threads
        while self._waiting and len(self._flying) < TASKS_PER_THREAD * sum(threads.values()):
            key = self._waiting[0]
            task = self._tasks[key]
            if not all(self._deliver(shared) for shared in task.shared):
                return
            # Only a preference: left alone, Dask gives every task to the worker with its input.
            worker = min(threads, key=lambda address: self._load[address] / threads[address])
            future = self._client.submit(
                execute,
                Call(task, self._versions),
                *(self._sent[shared].future for shared in task.shared),
                key=f"{self._label}-{uuid.uuid4().hex}",
                workers=[worker],
                allow_other_workers=True,
            )
            self._waiting.popleft()
            self._waiting_users.subtract(task.shared)
            self._load[worker] += 1
            self._flying[key] = flight = _Flight(key, worker, future)
            future.add_done_callback(lambda _, flight=flight: self._ended.put(flight))

    def _deliver(self, shared: Shared) -> bool:
        """See that the cluster holds a shared input; False if it cannot yet."""
        if shared in self._sent and self._sent[shared].future.status == "finished":
            return True
        if shared not in self._packed:
            self._packed[shared] = Parcel.pack(shared.load())
        size_bytes = self._packed[shared].size_bytes
        if self._frugal and size_bytes > _LARGE_BYTES and self._finishing_a_large_input():
            return False
        try:
            future = self._client.scatter(
                self._packed[shared].in_one_piece(), hash=False, timeout=2
            )
        except (OSError, CancelledError):  # its worker has just gone, or the scheduler has
            self._count_loss(shared.key)
            return False
        self._sent[shared] = _Sent(future, size_bytes)
        del self._packed[shared]
        return_free_memory()
        return True

    def _finishing_a_large_input(self) -> bool:
        return any(
            sent.size_bytes > _LARGE_BYTES and not self._waiting_users[shared]
            for shared, sent in self._sent.items()
        )

    def _save_results(self) -> None:
        while flight := self._ended.get():
            try:
                self._save(flight.key, _result(flight.future))
            except BaseException as error:
                self._outcomes.put((flight, error))
            else:
                self._outcomes.put((flight, None))

    def _settle(self, flight: _Flight, error: BaseException | None) -> bool:
        """Account for a task that has ended; False if it has to run again."""
        del self._flying[flight.key]
        self._load[flight.worker] -= 1
        flight.future.release()
        inputs = self._tasks[flight.key].shared
        if isinstance(error, _LostError):
            self._count_loss(flight.key)
            self._waiting.appendleft(flight.key)
            self._waiting_users.update(inputs)
            return False
        if error is not None:
            raise error
        self._users.subtract(inputs)
        for shared in inputs:
            if not self._users[shared]:
                self._sent.pop(shared).future.release()
        return True

    def _count_loss(self, key: str) -> None:
        self._roster.refresh(now=True)
        self._losses[key] += 1
        if self._losses[key] >= _MOST_LOSSES:
            raise _workers_keep_dying(self._label)

    def _abandon(self, savers: list[threading.Thread]) -> None:
        """Save what has already arrived, and take the rest off the cluster."""
        for _ in savers:
            self._ended.put(None)
        deadline = time.monotonic() + 2
        for saver in savers:
            with suppress(RuntimeError):  # it was never started
                saver.join(max(0, deadline - time.monotonic()))
        for flight in self._flying.values():
            flight.future.release()
        for sent in self._sent.values():
            sent.future.release()
        return_free_memory()


def _result(future: Future) -> Arrays:
    try:
        return future.result()
    except KilledWorker as error:
        raise _workers_keep_dying(str(future.key).rpartition("-")[0]) from error
    except (CancelledError, Exception) as error:
        if future.status == "error":  # the task's own exception
            raise
        raise _LostError from error


def _workers_keep_dying(label: str) -> RunStoppedError:
    return RunStoppedError(
        f"workers died again and again on the same task of '{label}'",
        "The usual causes are too little memory for each worker and too short a walltime. "
        "Raise those or use fewer workers",
    )
