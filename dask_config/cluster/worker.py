"""What runs on a worker."""

import ctypes
import os
import pickle
import socket
import sys
import threading
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from distributed import get_worker

from dask_config.cache.code_version import Versions, differences
from dask_config.cache.store import encode_chunk
from dask_config.errors import ClusterError
from dask_config.tasks import Shared, Task, as_arrays, cap_worker_threads

Process = tuple[str, int]

_MOST_NAMED = 5
_this_thread = threading.local()
_opened: dict[tuple[int, int], object] = {}


@dataclass(frozen=True)
class _Slot:
    """Stands among a task's arguments for one of its shared inputs."""

    index: int


def pack_call(task: Task) -> bytes:
    """A task without its shared inputs. It stays pickled until the worker has checked itself."""
    slots = {shared: _Slot(index) for index, shared in enumerate(task.shared)}
    arguments = [slots[each] if isinstance(each, Shared) else each for each in task.arguments]
    return cloudpickle.dumps((task.function, arguments))


def execute(
    client: Process, versions: Versions, label: str, key: str, call: bytes, *shared: np.ndarray
) -> bytes:
    """Run a packed call on its pickled inputs, and return the chunk for the client to store."""
    if found := differences_from(client, versions):
        raise wrong_version({get_worker().address: found})
    # The threads of a worker inside the user's own process are the user's to set.
    if client != this_process() and not hasattr(_this_thread, "capped"):
        cap_worker_threads()
        _this_thread.capped = True
    function, arguments = pickle.loads(call)
    inputs = [_open(pickled) for pickled in shared]
    filled = [inputs[each.index] if isinstance(each, _Slot) else each for each in arguments]
    try:
        return encode_chunk(key, label, as_arrays(function(*filled)))
    finally:
        _return_free_memory()


def _open(pickled: np.ndarray) -> object:
    """An input's value, kept while Dask keeps its pickle. It may hold state, so one a thread."""
    name = (id(pickled), threading.get_ident())
    if name not in _opened:
        _opened[name] = pickle.loads(pickled.data)
        weakref.finalize(pickled, _opened.pop, name)
    return _opened[name]


def differences_from(client: Process, versions: Versions) -> tuple[str, ...]:
    """A worker inside the client's own process runs the client's code, whatever is on disk."""
    return () if client == this_process() else differences(versions)


def wrong_version(found: Mapping[str, Sequence[str]]) -> ClusterError:
    lines = [
        f"the worker at {address} runs another version: {'; '.join(reasons)}."
        for address, reasons in sorted(found.items())[:_MOST_NAMED]
    ]
    if len(found) > _MOST_NAMED:
        lines.append(f"So do {len(found) - _MOST_NAMED} more.")
    return ClusterError(
        "\n".join([*lines, "Install the same versions everywhere, and restart it."])
    )


def _return_free_memory() -> None:
    """Hand back what glibc has kept of freed arrays, which would add up from stage to stage."""
    if trim := _malloc_trim():
        trim(0)


@cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def this_process() -> Process:
    return socket.gethostname(), os.getpid()
