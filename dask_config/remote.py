"""What runs on a worker."""

import ctypes
import os
import pickle
import socket
import sys
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import cloudpickle
from distributed import get_worker

from dask_config.errors import ClusterError
from dask_config.parcel import Parcel
from dask_config.tasks import Arrays, Shared, Task, as_arrays
from dask_config.threads import cap_worker_threads
from dask_config.versions import Versions, differences

_this_thread = threading.local()


class Call:
    """A task without its shared inputs.

    It stays pickled until the worker has checked its own version, so neither Dask nor the
    scheduler ever looks inside the arguments.
    """

    def __init__(self, task: Task, versions: Versions) -> None:
        self.versions = versions
        self.client = _this_process()
        shared = task.shared
        self.places = {
            place: shared.index(argument)
            for place, argument in enumerate(task.arguments)
            if isinstance(argument, Shared)
        }
        small = [None if isinstance(each, Shared) else each for each in task.arguments]
        self.pickled = cloudpickle.dumps((task.function, small))


def execute(call: Call, *parcels: Parcel) -> Arrays:
    if found := differences(call.versions):
        raise wrong_version({get_worker().address: found})
    # The threads of a worker inside the user's own process are the user's to set.
    if call.client != _this_process() and not hasattr(_this_thread, "capped"):
        cap_worker_threads()
        _this_thread.capped = True
    function, arguments = pickle.loads(call.pickled)
    for place, index in call.places.items():
        arguments[place] = parcels[index].open()
    try:
        return as_arrays(function(*arguments))
    finally:
        return_free_memory()


def wrong_version(found: dict[str, Sequence[str]], most: int = 5) -> ClusterError:
    lines = [
        f"the worker at {address} runs another version: {'; '.join(reasons)}."
        for address, reasons in sorted(found.items())[:most]
    ]
    if len(found) > most:
        lines.append(f"So do {len(found) - most} more.")
    return ClusterError(
        "\n".join([*lines, "Install the same versions everywhere, and restart it."])
    )


def return_free_memory() -> None:
    """Hand back what glibc has kept of freed arrays, which would add up from stage to stage."""
    if trim := _malloc_trim():
        trim(0)


@cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
