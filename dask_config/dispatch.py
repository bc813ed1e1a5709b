"""Feed one stage's tasks to a cluster, a few at a time, and save each result as it comes."""

import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from dask_config.backlog import Backlog
from dask_config.errors import RunStoppedError
from dask_config.mapped import Mapped, map_parcel
from dask_config.parcel import Parcel
from dask_config.remote import Bundle, Finished, execute, return_free_memory
from dask_config.roster import Roster
from dask_config.tasks import Arrays, Shared, Task
from dask_config.versions import Versions

_BUNDLES_PER_THREAD = 2  # one running, and one ready for when it ends
_SAVERS = 2
_MOST_LOSSES = 5
_POLL_SECONDS = 0.05
_LARGE_BYTES = 32 * 2**20
_MOST_LARGE_INPUTS = 2  # one in use, and the next


@dataclass(eq=False)
class _Flight:
    """A bundle on the cluster. The last three fields are set when it ends."""

    keys: list[str]
    worker: str
    future: Future
    seconds: float = 0
    size_bytes: int = 0
    error: BaseException | None = None


@dataclass(frozen=True)
class _Sent:
    handle: Future | Mapped
    size_bytes: int

    @property
    def is_held(self) -> bool:
        return isinstance(self.handle, Mapped) or self.handle.status == "finished"


class _LostError(Exception):
    """A task, or an input of it, went down with a worker."""


class Dispatch:
    """One stage on a cluster.

    Args:
        tasks: By cache key, in the order in which to start them.
        versions: What a worker must have to be given a task.
        save: Stores a result. It is called from other threads.
        is_local: The workers are this process's own children, and so can share its memory.
    """

    def __init__(
        self,
        client: Client,
        roster: Roster,
        label: str,
        tasks: dict[str, Task],
        versions: Versions,
        save: Callable[[str, Arrays], None],
        is_local: bool,
    ) -> None:
        self._client, self._roster, self._label = client, roster, label
        self._tasks, self._versions, self._save, self._is_local = tasks, versions, save, is_local
        self._backlog = Backlog(tasks)
        self._flying: set[_Flight] = set()
        self._load: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()
        self._users = Counter(shared for task in tasks.values() for shared in task.shared)
        self._sent: dict[Shared, _Sent] = {}
        self._packed: dict[Shared, Parcel] = {}
        self._ended: queue.SimpleQueue[_Flight | None] = queue.SimpleQueue()
        self._saved: queue.SimpleQueue[_Flight] = queue.SimpleQueue()

    def finished(self) -> Iterator[str]:
        """Run the tasks, and yield each one's key once its result is saved."""
        # Fetching can block for as long as a lost result takes to compute again, so it is not
        # done in the thread that replaces workers and answers Ctrl-C.
        savers = [threading.Thread(target=self._save_results, daemon=True) for _ in range(_SAVERS)]
        try:
            for saver in savers:
                saver.start()
            while self._backlog or self._flying:
                self._roster.refresh()
                self._recall_orphans()
                self._top_up()
                try:
                    flight = self._saved.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                if self._settle(flight):
                    yield from flight.keys
        except Exception:
            if self._client.status != "running":
                self._roster.refresh(now=True)  # which says why, better than Dask's own error
            raise
        finally:
            self._abandon(savers)

    def _recall_orphans(self) -> None:
        """Cancel the bundles that were meant for a worker that has gone, so that they are resent.

        If it was the last worker, Dask would keep them for it, and give none to a new one.
        """
        for flight in self._flying:
            if flight.worker not in self._roster.threads and not flight.future.done():
                with suppress(OSError):  # the roster will say if the scheduler has gone
                    flight.future.cancel()

    def _top_up(self) -> None:
        threads = self._roster.threads
        places = _BUNDLES_PER_THREAD * sum(threads.values())
        while self._backlog and len(self._flying) < places:
            inputs = self._backlog.next_inputs()
            if not all(self._deliver(shared) for shared in inputs):
                return
            keys = self._backlog.take(places)
            # Only a preference: left alone, Dask gives every task to the worker with its input.
            worker = min(threads, key=lambda address: self._load[address] / threads[address])
            future = self._client.submit(
                execute,
                Bundle([self._tasks[key] for key in keys], self._versions),
                *(self._sent[shared].handle for shared in inputs),
                key=f"{self._label}-{uuid.uuid4().hex}",
                workers=[worker],
                allow_other_workers=True,
            )
            self._load[worker] += 1
            self._flying.add(flight := _Flight(keys, worker, future))
            future.add_done_callback(lambda _, flight=flight: self._ended.put(flight))

    def _deliver(self, shared: Shared) -> bool:
        """See that the workers can have a shared input; False if they cannot yet."""
        if shared in self._sent and self._sent[shared].is_held:
            return True
        if self._is_far_enough_ahead():
            return False
        if shared not in self._packed:
            self._packed[shared] = Parcel.pack(shared.load())
        try:
            self._sent[shared] = self._send(self._packed[shared])
        except (OSError, CancelledError):  # its worker has just gone, or the scheduler has
            self._count_loss(shared.key)
            return False
        del self._packed[shared]
        return_free_memory()
        return True

    def _send(self, parcel: Parcel) -> _Sent:
        if self._is_local and (mapped := map_parcel(parcel)):
            return _Sent(mapped, parcel.size_bytes)
        future = self._client.scatter(parcel.in_one_piece(), hash=False, timeout=2)
        return _Sent(future, parcel.size_bytes)

    def _is_far_enough_ahead(self) -> bool:
        """Whether another input would only fill memory, because every worker has work."""
        large = sum(sent.size_bytes > _LARGE_BYTES for sent in self._sent.values())
        is_busy = len(self._flying) >= sum(self._roster.threads.values())
        return large >= _MOST_LARGE_INPUTS and is_busy

    def _save_results(self) -> None:
        while flight := self._ended.get():
            try:
                self._save_flight(flight)
            except BaseException as error:
                flight.error = error
            self._saved.put(flight)

    def _save_flight(self, flight: _Flight) -> None:
        finished = _result(flight.future, self._label)
        flight.seconds = finished.seconds
        for key, arrays in zip(flight.keys, finished.results, strict=True):
            self._save(key, arrays)
            flight.size_bytes += sum(array.nbytes for array in arrays.values())

    def _settle(self, flight: _Flight) -> bool:
        """Account for a bundle that has ended; False if it has to run again."""
        self._flying.remove(flight)
        self._load[flight.worker] -= 1
        flight.future.release()
        if isinstance(flight.error, _LostError):
            self._count_loss(flight.keys[0])
            self._backlog.put_back(flight.keys)
            return False
        if flight.error is not None:
            raise flight.error
        self._backlog.learn(len(flight.keys), flight.seconds, flight.size_bytes)
        for shared in self._tasks[flight.keys[0]].shared:
            self._users[shared] -= len(flight.keys)
            if not self._users[shared]:
                self._sent.pop(shared).handle.release()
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
        for flight in self._flying:
            flight.future.release()
        for sent in self._sent.values():
            sent.handle.release()
        return_free_memory()


def _result(future: Future, label: str) -> Finished:
    try:
        return future.result()
    except KilledWorker as error:
        raise _workers_keep_dying(label) from error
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
