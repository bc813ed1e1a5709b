"""Units of work, the large inputs that they share, and the one thread that each runs on."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from itertools import islice
from typing import Any, NoReturn

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from dask_config.cache.code_version import Code, versions_of
from dask_config.cache.fingerprint import Hasher, fingerprint
from dask_config.cache.store import Arrays, encode_chunk

# The workers already fill the cores, and sums keep their order. Libraries read these as they load.
_THREADED_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREADED_LIBRARIES}
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"


@dataclass(frozen=True)
class Shared:
    """A large input to several tasks, which receive its value and must not change it.

    It is loaded only if an unfinished task needs it, sent to the scheduler once in a stage, and
    dropped after the last task that needs it.

    Attributes:
        key: Stands for the content in cache keys, so it must change whenever the value would.
        load: Makes the value. It runs in this process, and so may read local files.
    """

    key: str
    load: Callable[[], object] = field(compare=False, repr=False)

    @property
    def digest(self) -> str:
        return self.key

    def __reduce__(self) -> NoReturn:
        raise TypeError("pass a Shared as an argument of the Task itself, not inside another value")


def share(value: object) -> Shared:
    """Share a value that is already in memory, keyed by its content."""
    hasher = Hasher()
    content = hasher.digest(value)
    code = versions_of(Code("module", name) for name in hasher.modules)
    return Shared(fingerprint(content, code), lambda: value)


class Task:
    """A call that returns a dictionary of arrays, and depends on nothing but its arguments.

    Args:
        function: Defined at the top level of a module.
        arguments: Small picklable values, or `Shared` inputs.
    """

    def __init__(self, function: Callable[..., Mapping[str, Any]], *arguments: object) -> None:
        self.function = function
        self.arguments = arguments

    @property
    def shared(self) -> list[Shared]:
        """The distinct shared inputs, in the order in which they first appear."""
        return list(dict.fromkeys(each for each in self.arguments if isinstance(each, Shared)))

    def __repr__(self) -> str:
        return f"Task({getattr(self.function, '__name__', self.function)}, ...)"


def call_alone(function: Callable[..., Any], *arguments: object) -> Mapping[str, Any]:
    """One call of a function that takes a list of them."""
    (result,) = function([arguments])
    return result


def batched(label: str, keys: list[str], tasks: Mapping[str, Task]) -> Task:
    """One task for several of `call_alone`. Its result holds each one's chunk, by its key."""
    calls = [tasks[key].arguments[1:] for key in keys]
    given = (tasks[keys[0]].arguments[0], label, keys, list(map(len, calls)))
    return Task(_call_together, *given, *(argument for call in calls for argument in call))


def _call_together(
    function: Callable[..., Any], label: str, keys: list[str], sizes: list[int], *arguments: object
) -> Arrays:
    flat = iter(arguments)
    results = function([tuple(islice(flat, size)) for size in sizes])
    return {
        key: np.frombuffer(encode_chunk(key, label, as_arrays(result)), np.uint8)
        for key, result in zip(keys, results, strict=True)
    }


def functions_of(task: Task) -> tuple[object, ...]:
    """What a worker must be able to import to run a task."""
    return task.function, *task.arguments[: task.function is _call_together]


def as_arrays(result: object) -> Arrays:
    """A task's result as it is stored."""
    if not isinstance(result, Mapping):
        raise TypeError(f"a task returns a dictionary of arrays, not a {type(result).__name__}")
    arrays = {name: np.asarray(value) for name, value in result.items()}
    for name, array in arrays.items():
        if not isinstance(name, str) or array.dtype.hasobject:
            raise TypeError(f"a task returns named arrays of numbers or text, and {name!r} is not")
    return arrays


def cap_worker_threads() -> None:
    """Cap, for good, the libraries that this worker has loaded and those that it will."""
    variables = dict(ONE_THREAD)
    # Importing again waits for another thread that is part-way through doing so.
    if "numba" in sys.modules:
        del variables["NUMBA_NUM_THREADS"]  # Numba refuses a change once it has started
        import_module("numba").set_num_threads(1)
    os.environ.update(variables)
    threadpool_limits(1)
    if "torch" in sys.modules:
        import_module("torch").set_num_threads(1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep this process's linear algebra to one thread, as a worker's is, inside a `with` block.

    Threads that wait for each other are slower than one when the cores are busy.
    """
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        loaded = ThreadpoolController()
        stack.callback(_uncap_those_loaded_since, loaded.info())
        stack.enter_context(loaded.limit(limits=1))
        for name in ONE_THREAD.keys() - {"NUMBA_NUM_THREADS"}:  # which could not be put back
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name, None)
            os.environ[name] = "1"
        yield


def _uncap_those_loaded_since(before: list[dict[str, Any]]) -> None:
    known = {library["filepath"] for library in before}
    threads = max((library["num_threads"] for library in before), default=1)
    for library in ThreadpoolController().lib_controllers:
        if library.filepath not in known:
            library.set_num_threads(threads)
