"""The tasks that have yet to start, and how to bundle them."""

from collections import deque
from collections.abc import Sequence

from dask_config.tasks import Shared, Task

# Dask spends milliseconds on whatever it is given, so short tasks go in bundles. A bundle is
# short enough that losing it, or waiting for it, does not matter.
_BUNDLE_SECONDS = 1.0
_BUNDLE_BYTES = 16 * 2**20
_MOST_IN_A_BUNDLE = 32


class Backlog:
    """Cache keys in the order in which their tasks start."""

    def __init__(self, tasks: dict[str, Task]) -> None:
        self._inputs = {key: task.shared for key, task in tasks.items()}
        self._keys = deque(tasks)
        self._bundle_size = 1

    def __len__(self) -> int:
        return len(self._keys)

    def next_inputs(self) -> list[Shared]:
        return self._inputs[self._keys[0]]

    def take(self, places: int) -> list[str]:
        """The next few tasks, all with the same inputs.

        Bundles shrink as the tasks run out, so that the workers finish together.

        Args:
            places: How many bundles are on the cluster at a time.
        """
        inputs = self.next_inputs()
        size = max(1, min(self._bundle_size, len(self) // places))
        keys: list[str] = []
        while len(keys) < size and self._keys and self.next_inputs() == inputs:
            keys.append(self._keys.popleft())
        return keys

    def put_back(self, keys: Sequence[str]) -> None:
        self._keys.extendleft(reversed(keys))
        self._bundle_size = 1

    def learn(self, tasks: int, seconds: float, size_bytes: int) -> None:
        """Size the next bundles by one that has finished."""
        fullness = max(seconds / _BUNDLE_SECONDS, size_bytes / _BUNDLE_BYTES, 1e-9)
        self._bundle_size = min(int(tasks / fullness), 2 * self._bundle_size + 2, _MOST_IN_A_BUNDLE)
