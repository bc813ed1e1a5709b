"""The batch route, against shell scripts that answer as PBS does. `make test-slurm` is real."""

import os
import signal
import socket
import sys

import dask
import dask_jobqueue  # noqa: F401  (loaded inside `dask.config.set`, it would lose its defaults)
import pytest
from distributed import Client, Security

from dask_config import ClusterError, ClusterSettings, Runner, RunStoppedError, Task
from dask_config.cluster import jobqueue

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses setsid and /proc")

COMMANDS = {
    "qsub": """
        grep -q -- '-q closed' "$1" && { echo 'qsub: Unknown queue' >&2; exit 170; }
        rm "$PBS_FOLDER/busy" 2> /dev/null && { echo 'qsub: server is busy' >&2; exit 1; }
        job=$(mktemp "$PBS_FOLDER/XXXXXX.job"); cp "$1" "$job"
        setsid bash "$job" > "$job.log" 2>&1 < /dev/null &
        echo $! >> "$PBS_FOLDER/submitted"; echo "$!.server"
    """,
    "qstat": 'grep -q . "/proc/$2/cmdline" || exit 35',
    "qdel": 'echo "$1" >> "$PBS_FOLDER/cancelled"; kill -9 -- "-$1"',
}


@pytest.fixture
def pbs(tmp_path, monkeypatch):
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PBS_FOLDER", str(tmp_path))
    monkeypatch.setattr(jobqueue, "_FIRST_PAUSE_SECONDS", 0.1)
    return tmp_path


def settings(**keys):
    return ClusterSettings(**{"kind": "pbs", "interface": "lo", **keys})


@pytest.mark.slow
def test_a_job_that_is_killed_is_replaced_and_the_last_is_cancelled(work, cache, table, pbs):
    def reach_the_time_limit(label, done, total):
        if done == 5:
            (pbs / "busy").touch()
            os.killpg(int((pbs / "submitted").read_text()), signal.SIGKILL)

    (pbs / "busy").touch()
    keys = {"queue": "short", "account": "grid", "walltime": "00:05:00"}
    keys |= {"prologue": ["echo loading modules"], "directives": ["-m n"]}
    with Runner(settings(**keys), cache, progress=reach_the_time_limit) as runner:
        table.check(
            runner.run("rows", [Task(work.row_sum, table.shared, i, 0.02) for i in range(30)])
        )
        (key,) = pbs.glob(".feederworth-tls-*/key.pem")
        assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        address = runner._connection.address
        assert address.startswith("tls://")
        for security in (Security(), Security.temporary()):
            strangers = address.replace("tls", "tls" if security.require_encryption else "tcp")
            with pytest.raises(OSError, match=r"Timed out|TLS|certificate|reset|closed"):
                Client(strangers, security=security, timeout=0.3, set_as_default=False)
    assert not key.parent.exists()
    assert sum("server is busy" in notice for notice in runner.notices) == 2
    _, second = (pbs / "submitted").read_text().split()
    assert (pbs / "cancelled").read_text().split() == [second]
    lines = set(next(pbs.glob("*.job")).read_text().splitlines())
    assert {"#PBS -q short", "#PBS -A grid", "#PBS -l walltime=00:05:00", "#PBS -m n"} <= lines
    assert {"echo loading modules", "export OMP_NUM_THREADS=1"} <= lines


def test_the_sites_scheduler_options_are_used(work, cache, pbs):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = {"host": f"127.0.0.1:{port}", "contact-address": f"tcp://localhost:{port}"}
    with (
        dask.config.set({"jobqueue.pbs.scheduler-options": options}),
        Runner(settings(interface="only-on-nodes", python="true"), cache) as runner,
    ):
        connection = runner._connect()
        assert connection.client.scheduler.address == f"tls://127.0.0.1:{port}"
        assert connection.address == f"tls://localhost:{port}"


def test_jobs_that_cannot_start_a_worker_stop_the_run(work, cache, pbs):
    with (
        Runner(settings(python="/no/such/python"), cache) as runner,
        pytest.raises(RunStoppedError, match="ended before any worker reached the scheduler"),
    ):
        runner.run("stage", [Task(work.square, 1)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"queue": "closed"}, "cannot submit a job with qsub: qsub: Unknown queue"),
        ({"interface": "ib99"}, "no network interface 'ib99'"),
    ],
)
def test_a_job_that_cannot_be_submitted_is_explained(work, cache, pbs, keys, message):
    with Runner(settings(**keys), cache) as runner, pytest.raises(ClusterError, match=message):
        runner.run("stage", [Task(work.square, 1)])


def test_a_computer_with_no_batch_system_is_explained(work, cache, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match="has no sbatch command"):
        Runner(settings(kind="slurm"), cache).run("stage", [Task(work.square, 1)])
