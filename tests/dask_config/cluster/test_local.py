import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import dask
import numpy as np
import psutil
import pytest

from dask_config import Cache, ClusterSettings, Runner, RunStoppedError, Shared, Task, share
from dask_config.cluster import submission

TWO = ClusterSettings(workers=2)


@pytest.fixture(scope="module")
def running(work, tmp_path_factory):
    """Two local workers, and the function that is told of their progress."""
    hook = {}
    cache = Cache(tmp_path_factory.mktemp("cache"))
    with pytest.MonkeyPatch.context() as patch:
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
            patch.setenv(name, "2")
        runner = Runner(TWO, cache, progress=lambda *state: hook.get("on", print)(*state))
        runner.run("start", [Task(work.square, 0)])
    with runner:
        runner._connection.client.wait_for_workers(2)
        yield runner, hook
    assert not workers_of(os.getpid())


@pytest.fixture
def runner(running):
    return running[0]


@pytest.fixture
def on_progress(running):
    yield lambda function: running[1].update(on=function)
    running[1].clear()


def workers_of(pid):
    found = []
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):
            if "dask_config.cluster.local_worker" in child.cmdline():
                found.append(child)
    return found


def test_both_workers_share_an_input_that_is_loaded_once(work, runner, table):
    results = runner.run("rows", [Task(work.row_sum, table.shared, i, 0.01) for i in range(30)])
    table.check(results)
    assert table.loads == 1
    assert len({int(result["pid"]) for result in results}) == 2
    assert all(result["aligned"] for result in results)


def test_only_new_tasks_are_computed_and_progress_counts_all(work, runner, on_progress):
    runner.run("squares", [Task(work.square, number) for number in (1, 2)])
    seen = []
    on_progress(lambda *state: seen.append(state))
    results = runner.run("squares", [Task(work.square, number) for number in (3, 1, 3, 2)])
    assert [result["square"] for result in results] == [9, 1, 9, 4]
    assert results[1:].keys == results.keys[1:]
    assert runner.computed["squares"] == 3
    assert seen == [("squares", 2, 4), ("squares", 4, 4)]


@pytest.mark.parametrize(
    ("limit", "value", "most_tasks", "most_inputs"),
    [("_MOST_TASKS", 8, 8 + 4, 3), ("_MOST_INPUT_BYTES", 11 * 2**20, 10 + 2, 2)],
)
def test_the_scheduler_holds_only_so_much_at_a_time(
    work, runner, on_progress, monkeypatch, limit, value, most_tasks, most_inputs
):
    monkeypatch.setattr(submission, limit, value)
    monkeypatch.setattr(submission, "_TASKS_A_GRAPH", 4)
    client, held = runner._connection.client, []

    def look(label, done, total):
        client.sync(asyncio.sleep, 0)  # Dask releases a future on its own loop, a moment later.
        names = [key.partition("-")[0] for key in list(client.futures)]
        held.append((names.count("large"), names.count("input")))

    on_progress(look)
    tables = [Shared(f"{n} {limit}", partial(np.full, (10, 150_000), n * 1.0)) for n in range(4)]
    results = runner.run("large", [Task(work.row_sum, t, i) for t in tables for i in range(10)])
    assert [result["sum"] for result in results] == [*np.repeat(np.arange(4) * 150_000, 10)]
    tasks, inputs = np.max(held, axis=0)
    assert 2 <= tasks <= most_tasks
    assert 1 <= inputs <= most_inputs
    assert not client.futures


def test_a_worker_keeps_its_own_copy_of_an_input_from_task_to_task(work, runner):
    notes = []
    results = runner.run("notes", [Task(work.note, share(notes), n) for n in range(8)])
    assert notes == []
    assert max(result["notes"] for result in results) >= 4  # each worker opened it once


def test_each_worker_has_one_thread(work, runner):
    (threads,) = runner.run("threads", [Task(work.threads)])
    assert {*threads["blas"], int(threads["numba"]), int(threads["openmp"])} == {1}


def test_everything_listens_on_loopback(runner):
    for process in [psutil.Process(), *workers_of(os.getpid())]:
        listening = [each for each in process.net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in listening} == {"127.0.0.1"}


def test_a_tasks_exception_is_raised_as_it_is(work, runner, capfd):
    with pytest.raises(work.RefusedError) as caught:
        runner.run("refusal", [Task(work.square, 10), Task(work.refuse, "this feeder")])
    assert str(caught.value) == "this feeder will not do"
    assert runner.run("after", [Task(work.square, 11)])[0]["square"] == 121
    assert not capfd.readouterr().err


def test_a_shared_input_inside_another_value_is_refused(work, runner):
    with pytest.raises(TypeError, match="argument of the Task itself"):
        runner.run("nested", [Task(work.given, {"a": share(1)})])


def test_a_cut_chunk_is_computed_again_on_the_cluster(work, runner):
    (key,) = runner.run("cut", [Task(work.square, 12)]).keys
    next(runner.cache.folder.rglob(f"{key}*")).write_bytes(b"")
    assert runner.missing([Task(work.square, 12)]) == 1
    assert runner.run("cut", [Task(work.square, 12)])[0]["square"] == 144
    assert key in runner.notices[-1]


@pytest.mark.slow
def test_losing_every_worker_loses_nothing(work, runner, table, on_progress):
    def kill_all(label, done, total):
        if done == 10:
            for worker in workers_of(os.getpid()):
                worker.kill()

    on_progress(kill_all)
    table.check(runner.run("lost", [Task(work.row_sum, table.shared, i, 0.01) for i in range(30)]))
    assert table.loads == 1  # the scheduler gave it out again
    assert runner.computed["lost"] == 30


def test_a_task_that_kills_its_workers_stops_the_run(work, runner, monkeypatch):
    monkeypatch.setattr(runner._connection.client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(RunStoppedError, match="died again and again on the same task of 'fatal'"):
        runner.run("fatal", [Task(work.die)])


MARKED_LOOP = """
import asyncio

class new_event_loop(asyncio.SelectorEventLoop):
    mark = True
"""


def test_a_worker_runs_on_the_event_loop_that_dask_chooses(work, cache, tmp_path, monkeypatch):
    """On Windows Dask always departs from Python's default. Elsewhere it does so for uvloop."""
    (tmp_path / "uvloop.py").write_text(MARKED_LOOP)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        with (
            dask.config.set({"distributed.admin.event-loop": "uvloop"}),
            Runner(ClusterSettings(workers=1), cache) as runner,
        ):
            assert runner.run("loop", [Task(work.event_loop)])[0]["is_marked"]
    finally:
        sys.modules.pop("uvloop", None)


SCRIPT = """
import sys
import dask_config, sample_tasks
from dask_config import Cache, ClusterSettings, Runner, Task

def doubled(number):
    return {"doubled": 2 * number}

with Runner(ClusterSettings(workers=1), Cache("cache")) as runner:
    print(runner.run("script", [Task(doubled, 21)])[0]["doubled"], flush=True)
    runner.run("endless", [Task(sample_tasks.announce_and_wait, ".")])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_an_unguarded_script_runs_once_and_its_workers_end_with_it(work, tmp_path, name):
    script, folder = tmp_path / "script.py", tmp_path / "working directory"
    script.write_text(SCRIPT)
    for package in ("numpy", "dask_config"):  # which must not hide the installed ones
        (folder / package).mkdir(parents=True)
        (folder / package / "__init__.py").write_text("raise ImportError")
    with subprocess.Popen([sys.executable, script], cwd=folder, stdout=subprocess.PIPE) as client:
        try:
            while not list(folder.glob("*.started")):
                assert client.poll() is None
                time.sleep(0.05)
            assert len(workers_of(client.pid)) == 1
            client.send_signal(getattr(signal, name))
            # The worker holds the same pipe, so this returns only once it too has ended.
            assert client.communicate(timeout=30)[0].split() == [b"42"]
        finally:
            client.kill()
    assert client.returncode != 0
    assert [entry.label for entry in Cache(folder / "cache").entries()] == ["script"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 0}, "greater than or equal to 1"),
        ({"workers": 9000}, "would swamp this computer"),
        ({"walltime": "90"}, "hours:minutes:seconds"),
        ({"queue": "short\nreboot"}, "one line"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ClusterSettings(**settings)
