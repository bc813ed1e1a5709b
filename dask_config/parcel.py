"""A shared input on its way to the workers."""

import pickle
import threading
from typing import Any

import cloudpickle
import numpy as np
from distributed.protocol.serialize import Serialized, dask_deserialize, dask_serialize, serialize

_ALIGNMENT_BYTES = 16


class Parcel:
    """A pickled value whose arrays are sent, and used on arrival, without being copied."""

    def __init__(self, pickled: bytes, buffers: list[Any]) -> None:
        self.pickled = pickled
        self.buffers = buffers
        self._opened = threading.local()

    @classmethod
    def pack(cls, value: object) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        return cls(pickled, [buffer.raw() for buffer in buffers])

    @property
    def size_bytes(self) -> int:
        return len(self.pickled) + sum(memoryview(buffer).nbytes for buffer in self.buffers)

    def in_one_piece(self) -> Serialized:
        """Ready to send, and marked so that Dask cuts no array into shards to be joined again."""
        header, frames = serialize(self, serializers=["dask"], on_error="raise")
        return Serialized(header | {"compression": [False] * len(frames)}, frames)

    def open(self) -> object:
        """The value. Each thread has its own objects, which may hold state, over common arrays."""
        if not hasattr(self._opened, "value"):
            self._opened.value = pickle.loads(self.pickled, buffers=self.buffers)
        return self._opened.value

    def __sizeof__(self) -> int:
        # Dask weighs the transfer against one task, and would leave workers idle to save it.
        # It is paid once for all the tasks that share the input, so it is declared as nothing.
        return 0


@dask_serialize.register(Parcel)
def _to_frames(parcel: Parcel) -> tuple[dict[str, Any], list[Any]]:
    # Dask receives the first buffer at an odd offset, among its headers, and the others each in
    # memory of its own: hence a decoy.
    return {}, [parcel.pickled, bytearray(1), *(memoryview(each) for each in parcel.buffers)]


@dask_deserialize.register(Parcel)
def _from_frames(header: dict[str, Any], frames: list[Any]) -> Parcel:
    pickled, _, *buffers = frames
    return Parcel(bytes(pickled), [_aligned(buffer) for buffer in buffers])


def _aligned(buffer: Any) -> np.ndarray:
    """Compiled kernels need aligned arrays."""
    array = np.frombuffer(buffer, np.uint8)
    return array.copy() if array.ctypes.data % _ALIGNMENT_BYTES else array
