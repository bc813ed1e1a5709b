"""Whole studies on real workers: one answer wherever they run, and whatever dies on the way."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

from dask_config import Cache
from pipeline import open_run, read_study, run_study

VALUATION = "[valuation]\npaths = 60\ninvest_years = 3\nexpand_years = 2\n"
KILLED = 1 if sys.platform == "win32" else -signal.SIGKILL

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


@pytest.fixture
def study(write_study, tmp_path):
    """The study's file, in a folder with the feeder and nothing else."""
    (tmp_path / "inputs").mkdir()
    return write_study(tmp_path / "inputs", VALUATION)


@pytest.fixture
def run(study, tmp_path):
    def run(name="run", keys=(), **options):
        overrides = {"cache": str(tmp_path / "cache"), **dict(keys)}
        return run_study(read_study(study, overrides), tmp_path / name, **options)

    return run


@pytest.fixture(scope="module")
def reference(write_study, tmp_path_factory):
    """The study on one local worker, undisturbed."""
    folder = tmp_path_factory.mktemp("reference")
    overrides = {"cache": str(folder / "cache"), "cluster.workers": 1}
    return run_study(read_study(write_study(folder, VALUATION), overrides), folder / "run")


@pytest.fixture
def expected(reference, answers):
    assert reference.summary["transformer_relief_kw"][0] != 0
    return pytest.approx(answers(reference.summary))  # numbers within 1e-6, and text exactly


@pytest.fixture
def warm(reference, tmp_path):
    """A cache that holds the reference's work."""
    shutil.copytree(reference.study.cache, tmp_path / "cache")


def stored_chunks(folder):
    """A chunk that is written again is a new file, and so has a new inode."""
    return {path.name: path.stat().st_ino for path in folder.glob("chunks/*/*.chunk")}


def test_two_workers_agree_exactly_with_one_though_one_is_killed(run, reference, answers):
    others, killed = set(psutil.Process().children()), []

    def kill_a_worker(stage, done, total):
        if stage == "Power flow" and done and not killed:
            killed.append((set(psutil.Process().children()) - others).pop())
            killed[0].kill()

    finished = run(keys={"cluster.workers": 2}, progress=kill_a_worker)
    assert killed
    assert answers(finished.summary) == answers(reference.summary)
    assert finished.record["computed_chunks"] == reference.record["computed_chunks"]
    assert set(psutil.Process().children()) <= others


def test_a_running_scheduler_needs_no_files_and_may_lose_a_worker(
    run, study, dask_processes, answers, expected
):
    dask_processes.scheduler()
    workers = []

    def meddle(stage, done, total):
        if not workers:
            shutil.rmtree(study.parent)  # before any worker exists
            workers.extend([dask_processes.worker(), dask_processes.worker()])
        elif stage == "Power flow" and done:
            workers[0].kill()

    keys = {"cluster.scheduler": dask_processes.address, "cluster.connect_seconds": 120}
    finished = run(keys=keys, progress=meddle)
    assert answers(finished.summary) == expected
    assert [worker.poll() for worker in workers] == [KILLED, None]


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_no_workers_and_shrinks_again(run, reference, answers):
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=2, target_duration="1ms")
        sizes = []
        finished = run(client=client, progress=lambda *_: sizes.append(len(client.nthreads())))
        assert (sizes[0], max(sizes)) == (0, 2)
        deadline = time.monotonic() + 60
        while client.nthreads():
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert answers(finished.summary) == answers(reference.summary)


@pytest.mark.slow
def test_two_hosts_share_no_files_and_one_may_vanish(study, tmp_path, reference, answers):
    private = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"]
    probe = [*private, "ip", "link", "add", "near", "type", "veth", "peer", "name", "far"]
    if not shutil.which("unshare") or subprocess.call(probe):
        pytest.skip("needs Linux's user namespaces and iproute2, to make a network")
    # Dask gives up on a silent host after 30 s, and this is the least that it accepts.
    hasty = {f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}": "11s" for name in ("TCP", "CONNECT")}
    script = [sys.executable, Path(__file__).with_name("two_hosts.py"), study, tmp_path]
    subprocess.run([*private, *script], env=os.environ | hasty, check=True, timeout=600)
    finished = open_run(tmp_path / "run")
    assert answers(finished.summary) == answers(reference.summary)
    assert finished.record["computed_chunks"] == reference.record["computed_chunks"]


def command(study, folder):
    program = [sys.executable, "-c", "from pipeline.cli import main; main()"]
    options = ["--out", folder / "run", "--workers", "1", "--set", f"cache={folder / 'cache'}"]
    return [*program, "run", study, *options]


@contextmanager
def command_at(chunks, study, folder):
    """`feederworth run`, frozen as soon as the cache holds that many chunks."""
    with subprocess.Popen(command(study, folder), stderr=subprocess.PIPE, text=True) as process:
        try:
            while len(stored_chunks(folder / "cache")) < chunks:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            process.send_signal(signal.SIGSTOP)
            yield process
        finally:
            process.kill()


def end(process, number):
    """Signal the command. Its workers share its standard error, so this waits for them too."""
    assert psutil.Process(process.pid).children()
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    return process.communicate(timeout=120)[1]


@posix_only
def test_a_run_that_is_killed_in_every_stage_resumes_and_repeats_nothing(
    run, study, tmp_path, client, reference, answers, expected
):
    stages = reference.record["computed_chunks"]
    kept = {}
    for chunks in (1, stages["Power flow"] // 2):
        with command_at(max(chunks, len(kept) + 1), study, tmp_path) as process:
            end(process, signal.SIGKILL)
        assert kept.items() < stored_chunks(tmp_path / "cache").items()
        kept = stored_chunks(tmp_path / "cache")

    finished = run(client=client)
    assert answers(finished.summary) == expected
    assert kept.items() <= stored_chunks(tmp_path / "cache").items()
    assert sum(finished.record["computed_chunks"].values()) == sum(stages.values()) - len(kept)


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_run_holds_its_folder_and_stops_cleanly_when_told(study, tmp_path, feederworth, name):
    with command_at(1, study, tmp_path) as process:
        status, _, errors = feederworth("run", study, "--out", tmp_path / "run")
        assert status == 2
        assert "Another run is working in" in errors
        errors = end(process, getattr(signal, name))
    assert process.returncode == 1
    assert errors.endswith("run the same command to resume.\n")
    assert "Traceback" not in errors
    assert stored_chunks(tmp_path / "cache")
    assert not (tmp_path / "run" / "summary.json").exists()


def test_a_full_disk_is_named_and_keeps_what_fitted(study, tmp_path, reference):
    """The disk is a small one in memory, which only this command can see."""
    first = [e for e in Cache(reference.study.cache).entries() if e.label == "Power flow"]
    (tmp_path / "cache").mkdir()
    mount = f"mount -t tmpfs -o size={first[0].size_bytes // 2} none cache"
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.call([*private, mount], cwd=tmp_path):
        pytest.skip("needs Linux's user namespaces, to mount a small disk")
    script = f'{mount} && "$@"; status=$?; cp -r cache kept; exit $status'
    ended = subprocess.run(
        [*private, script, "sh", *command(study, tmp_path)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 1
    assert f"error: the disk that holds the cache, {tmp_path / 'cache'}, is full" in ended.stderr
    assert "Traceback" not in ended.stderr
    (kept,) = Cache(tmp_path / "kept").entries()
    assert kept.label == "Power flow"
    assert first[0].size_bytes / 4 < kept.size_bytes <= first[0].size_bytes / 2


def test_damaged_chunks_are_named_and_computed_again(
    run, warm, tmp_path, client, answers, expected
):
    by_size = sorted(tmp_path.glob("cache/chunks/*/*"), key=lambda path: path.stat().st_size)
    cut, changed = by_size[0], by_size[-1]
    cut.write_bytes(cut.read_bytes()[:100])
    with changed.open("r+b") as file:
        file.seek(10_000)
        file.write(b"rot")
    notices = []
    assert answers(run(client=client, notify=notices.append).summary) == expected
    assert {notice.rpartition(": ")[2] for notice in notices} == {str(cut), str(changed)}


def test_changing_only_money_computes_nothing(run, warm, reference):
    money = {
        "costs.transformer_per_kw": 9000,
        "costs.basis": "equivalent-capacity",
        "uncertainty.battery_price.start": 300,
        "uncertainty.battery_price.volatility": 0.1,
        "valuation.discount_rate": 0.03,
    }
    finished = run(keys=money)
    assert finished.record["computed_chunks"] == {}
    assert finished.summary["option_value"] > reference.summary["option_value"]


def test_more_paths_compute_only_the_new_ones(run, client, reference, answers, expected):
    fewer = run("fewer", {"valuation.paths": 25}, client=client).record["computed_chunks"]
    finished = run(client=client)
    assert answers(finished.summary) == expected
    computed, in_all = finished.record["computed_chunks"], reference.record["computed_chunks"]
    assert 0 < computed["Power flow"] == in_all["Power flow"] - fewer["Power flow"]


def test_an_edited_feeder_keeps_the_pfa(run, study, client):
    keys = {"battery.policy": "pfa", "training.effort": 0.01, "valuation.paths": 10}
    first = run("first", keys, client=client)
    feeder = study.parent / "street.dss"
    feeder.write_text(feeder.read_text().replace("r1=0.32", "r1=0.64"))
    second = run("second", keys, client=client)
    before, after = first.record["computed_chunks"], second.record["computed_chunks"]
    assert after["Power flow"] == before["Power flow"]
    assert "Training the PFA" in before.keys() - after.keys()


def test_an_unreachable_scheduler_is_bad_input(study, tmp_path, feederworth):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": "tcp://127.0.0.1"}))
    status, _, errors = feederworth(
        *("run", study, "--out", tmp_path / "run", "--set", f"cache={tmp_path / 'cache'}"),
        *("--scheduler", tmp_path / "scheduler.json"),
    )
    assert status == 2
    assert "error: cannot reach the scheduler at tcp://127.0.0.1" in errors


def test_the_cache_command_shows_and_clears(warm, tmp_path, reference, feederworth):
    command = ("cache", "--folder", tmp_path / "cache")
    stages = reference.record["computed_chunks"]
    rows = [line.rsplit(maxsplit=5) for line in feederworth(*command)[1].splitlines()[3:]]
    assert {row[0]: int(row[1]) for row in rows} == stages
    assert feederworth(*command, "--unused-days", 1)[0] == 2
    assert "Deleted 0 chunks" in feederworth(*command, "--clear", "--unused-days", 1)[1]
    assert f"Deleted {sum(stages.values())} chunks" in feederworth(*command, "--clear")[1]
    assert not stored_chunks(tmp_path / "cache")
