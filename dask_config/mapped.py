"""A shared input that the workers on this computer read from one copy in memory.

The copy is a file with no name, which Linux frees when its last user ends, however that ends.
"""

import mmap
import os
import pickle
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dask_config.parcel import Parcel

# A local worker runs one task at a time, so it keeps only the inputs of its last.
_opened: dict["Mapped", object] = {}


@dataclass(frozen=True)
class Mapped:
    """Where a worker finds the client's copy.

    Attributes:
        spans: The offset and size in bytes of the pickle, and then of each of its arrays.
    """

    client_pid: int
    descriptor: int
    inode: int
    spans: tuple[tuple[int, int], ...]

    @property
    def path(self) -> Path:
        return Path(f"/proc/{self.client_pid}/fd/{self.descriptor}")

    def release(self) -> None:
        """Give up the client's hold on the copy."""
        os.close(self.descriptor)


def map_parcel(parcel: Parcel) -> Mapped | None:
    """Copy a parcel to where the workers can map it; None if this system has no such place."""
    if sys.platform != "linux":
        return None
    try:
        with os.fdopen(os.memfd_create("feederworth-input"), "wb") as file:
            spans = []
            for part in (parcel.pickled, *parcel.buffers):
                offset = file.seek(-file.tell() % mmap.PAGESIZE, os.SEEK_CUR)
                spans.append((offset, file.write(part)))
            file.flush()
            inode = Path(f"/proc/{os.getpid()}/fd/{file.fileno()}").stat().st_ino
            return Mapped(os.getpid(), os.dup(file.fileno()), inode, tuple(spans))
    except (OSError, AttributeError):  # some builds of Python lack memfd_create
        return None


def open_inputs(inputs: Sequence[Parcel | Mapped]) -> list[object]:
    """The values of a task's shared inputs, however they came."""
    for finished in _opened.keys() - set(inputs):
        del _opened[finished]
    for each in inputs:
        if isinstance(each, Mapped) and each not in _opened:
            _opened[each] = _open(each)
    return [_opened[each] if isinstance(each, Mapped) else each.open() for each in inputs]


def _open(mapped: Mapped) -> object:
    if mapped.path.stat().st_ino != mapped.inode:
        raise FileNotFoundError("the client has abandoned this task, and released its input")
    with mapped.path.open("rb") as file:
        # Copy on write: Numba would compile every kernel again for read-only arrays.
        memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    pickled, *buffers = (memory[offset : offset + size] for offset, size in mapped.spans)
    return pickle.loads(pickled, buffers=buffers)
