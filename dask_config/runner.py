"""Run tasks at most once: from the cache if they are there, and on a cluster if not."""

import operator
import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, Self, overload

from dask_config.cache import store
from dask_config.cache.code_version import MISSING, Code, Versions, versions_of
from dask_config.cache.fingerprint import Hasher, fingerprint
from dask_config.cache.store import Arrays, Cache, DamagedChunkError
from dask_config.cluster.connect import Connection, adopt, connect
from dask_config.cluster.settings import ClusterSettings
from dask_config.tasks import Shared, Task, as_arrays, batched, call_alone, functions_of, one_thread

if TYPE_CHECKING:
    from distributed import Client


class Results(Sequence[Arrays]):
    """A stage's results in the order of its tasks. Each is read from the cache when asked for.

    Attributes:
        keys: Each task's cache key, from which to key whatever is made of the results.
    """

    def __init__(self, keys: Sequence[str], read: Callable[[str], Arrays]) -> None:
        self.keys = tuple(keys)
        self._read = read

    def __len__(self) -> int:
        return len(self.keys)

    @overload
    def __getitem__(self, index: int) -> Arrays: ...
    @overload
    def __getitem__(self, index: slice) -> "Results": ...
    def __getitem__(self, index: int | slice) -> "Arrays | Results":
        if isinstance(index, slice):
            return Results(self.keys[index], self._read)
        return self._read(self.keys[operator.index(index)])

    def __iter__(self) -> Iterator[Arrays]:
        return map(self._read, self.keys)


class Runner:
    """Runs tasks, keeping every result. Use it in a `with` block, which ends what it started.

    A cluster is started or joined only when a task is not in the cache. A task's cache key covers
    its function, its arguments, the source files that define those, `packages` and `libraries`.

    Args:
        settings: Where to run; by default, on this computer.
        cache: Where to keep results; by default, the user's cache folder.
        client: A Dask client to use instead of `settings`. It is left open.
        progress: Called with a stage's label, its finished tasks and its total.
        packages: Importable packages whose files the results depend on.
        libraries: Installed distributions whose version numbers the results depend on.
        notify: Called with each notice as it arises.
        ignored_files: Files of `packages` that change no result, as in `"package/plots/*"`.

    Attributes:
        notices: What the user should know, such as that a damaged chunk was computed again.
        computed: How many tasks of each stage were computed, and not found in the cache.
    """

    def __init__(
        self,
        settings: ClusterSettings | None = None,
        cache: Cache | None = None,
        client: "Client | None" = None,
        progress: Callable[[str, int, int], None] | None = None,
        packages: Iterable[str] = (),
        libraries: Iterable[str] = ("numpy",),
        notify: Callable[[str], None] | None = None,
        ignored_files: Iterable[str] = (),
    ) -> None:
        self.settings = settings or ClusterSettings()
        self.cache = cache or Cache()
        self.notices: list[str] = []
        self.computed: Counter[str] = Counter()
        self._client = client
        self._progress = progress or (lambda label, done, total: None)
        self._on_notice = notify
        ignored = tuple(ignored_files)
        self._versions = versions_of(
            [Code("package", name, ignored) for name in packages]
            + [Code("library", name) for name in libraries]
        )
        for code, version in self._versions:
            if version == MISSING:
                raise ValueError(f"the {code.kind} '{code.name}' is not installed")
        self._code_digest = fingerprint(store.FORMAT, self._versions)
        self._module_versions: dict[str, str] = {}
        self._stack = ExitStack()
        self._connection: Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers that this runner started. Results can still be read."""
        self._connection = None
        self._stack.close()

    @property
    def threads(self) -> int:
        """About how many tasks can run at once, for sizing them."""
        client = self._client or (self._connection and self._connection.client)
        joined = sum(client.nthreads().values()) if client and client.status == "running" else 0
        is_anothers = self._client is not None or self.settings.joins_scheduler
        return max(joined, 1 if is_anothers else self.settings.worker_count)

    def run(self, label: str, tasks: Iterable[Task]) -> Results:
        """Compute on the cluster whichever of a stage's tasks are not cached.

        Tasks start roughly in the order given. Put those that share a large input together, so
        that few such inputs are held at a time.

        Raises:
            ClusterError: If the cluster or the cache cannot be used.
            RunStoppedError: If the disk fills, the scheduler goes or workers keep dying.
            Exception: Whatever a task raised.
        """
        return self._run(label, list(tasks), None)

    def run_together(
        self,
        label: str,
        function: Callable[[list[tuple[Any, ...]]], Iterable[Mapping[str, Any]]],
        calls: Iterable[tuple[Any, ...]],
        batches: Callable[[list[int]], Iterable[Sequence[int]]],
    ) -> Results:
        """Like `run`, for calls that have work in common. Each result is cached on its own.

        Args:
            function: Gives a result for each of a list of calls. None may depend on the others.
            calls: Each is a `Task`'s arguments.
            batches: Deals the indices of the calls that are not cached into groups, of 500 at
                most. Each group goes to one worker.
        """
        return self._run(label, [Task(call_alone, function, *call) for call in calls], batches)

    def _run(
        self,
        label: str,
        tasks: list[Task],
        batches: Callable[[list[int]], Iterable[Sequence[int]]] | None,
    ) -> Results:
        keys = [self.key(task) for task in tasks]
        by_key, repeats = dict(zip(keys, tasks, strict=True)), Counter(keys)
        to_do = {key: task for key, task in by_key.items() if not self._reuse(label, key)}
        done = len(keys) - sum(repeats[key] for key in to_do)
        self._progress(label, done, len(keys))
        groups: dict[str, list[str]] = {}
        if batches and to_do:
            missing = sorted(at for key, at in dict(zip(keys, count())).items() if key in to_do)
            groups = {keys[one[0]]: [keys[at] for at in one] for one in batches(missing)}
            to_do = {key: batched(label, own, by_key) for key, own in groups.items()}
        if to_do:
            with closing(self._compute_on_cluster(label, to_do, bool(groups))) as finished:
                for own in (groups.get(first, [first]) for first in finished):
                    self.computed[label] += len(own)
                    done += sum(repeats[key] for key in own)
                    self._progress(label, done, len(keys))
        return Results(keys, lambda key: self._read(label, key, by_key[key]))

    def once(self, label: str, task: Task) -> Arrays:
        """One task's result, computed in this process unless it is cached."""
        self._progress(label, 0, 1)
        arrays = self._read(label, self.key(task), task)
        self._progress(label, 1, 1)
        return arrays

    def key(self, task: Task) -> str:
        """The hash under which a task's result is, or will be, kept."""
        hasher = Hasher()
        call = hasher.digest((task.function, task.arguments))
        sources = [self._module_version(name) for name in sorted(hasher.modules)]
        return fingerprint(call, sources, self._code_digest)

    def missing(self, tasks: Iterable[Task]) -> int:
        """How many of the tasks would have to be computed."""
        absent = 0
        for key in {self.key(task) for task in tasks}:
            try:
                absent += not store.holds_chunk(self.cache, key)
            except DamagedChunkError:
                absent += 1
        return absent

    def _module_version(self, name: str) -> str:
        if name not in self._module_versions:
            self._module_versions[name] = Code("module", name).version()
        return self._module_versions[name]

    def _notify(self, notice: str) -> None:
        self.notices.append(notice)
        if self._on_notice:
            self._on_notice(notice)

    def _notify_damage(self, label: str, damage: DamagedChunkError) -> None:
        self._notify(f"A saved result of '{label}' was damaged, so it is computed again: {damage}")

    def _reuse(self, label: str, key: str) -> bool:
        try:
            found = store.holds_chunk(self.cache, key)
        except DamagedChunkError as damage:
            self._notify_damage(label, damage)
            return False
        if found:
            store.mark_used(self.cache, key)
        return found

    def _read(self, label: str, key: str, task: Task) -> Arrays:
        """A result from the cache, or computed here if it is damaged or has been cleared."""
        try:
            if (arrays := store.read_chunk(self.cache, key)) is not None:
                store.mark_used(self.cache, key)
                return arrays
        except DamagedChunkError as damage:
            self._notify_damage(label, damage)
        store.check_writable(self.cache)
        values = {shared: shared.load() for shared in task.shared}
        arguments = [values[each] if isinstance(each, Shared) else each for each in task.arguments]
        with one_thread():
            arrays = as_arrays(task.function(*arguments))
        store.write_chunk(self.cache, key, store.encode_chunk(key, label, arrays))
        self.computed[label] += 1
        return arrays

    def _compute_on_cluster(
        self, label: str, tasks: dict[str, Task], are_batches: bool
    ) -> Generator[str, None, None]:
        store.check_writable(self.cache)
        connection = self._connect()
        from dask_config.cluster.membership import Membership
        from dask_config.cluster.submission import Submission

        is_local = self._client is None and self.settings.is_local
        versions = () if is_local else self._versions_needed(tasks.values())
        membership = Membership(connection, self.settings.wait_minutes, self._notify)
        save = partial(store.write_chunks_in if are_batches else store.write_chunk, self.cache)
        yield from Submission(membership, label, tasks, versions, save).finished()

    def _connect(self) -> Connection:
        if self._client is not None:
            return adopt(self._client)
        if self._connection is None:
            try:
                self._connection = connect(self.settings, self._stack, self._notify)
            except BaseException:
                self.close()
                raise
        return self._connection

    def _versions_needed(self, tasks: Iterable[Task]) -> Versions:
        hasher = Hasher()
        hasher.digest({function for task in tasks for function in functions_of(task)})
        own = [Code("package", "dask_config"), Code("library", "distributed")]
        # What a script or a notebook defines travels with the task.
        modules = hasher.modules - {"__main__"} - sys.stdlib_module_names
        defining = [Code("module", name) for name in modules]
        return self._versions + versions_of(own + defining)
