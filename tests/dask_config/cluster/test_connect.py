"""Clusters that somebody else started."""

import shutil
import socket
import subprocess
import threading
from pathlib import Path

import dask
import pytest
from distributed import Client, Future, LocalCluster

from dask_config import ClusterError, ClusterSettings, Runner, RunStoppedError, Task, share


@pytest.mark.slow
def test_workers_come_and_go_and_then_the_scheduler_goes(work, cache, table, dask_processes):
    scheduler = dask_processes.scheduler()
    settings = ClusterSettings(scheduler_file=dask_processes.scheduler_file, connect_seconds=60)
    hasty = settings.model_copy(update={"wait_minutes": 0.001})
    with Runner(hasty, cache) as runner, pytest.raises(RunStoppedError, match="had no worker"):
        runner.run("nobody", [Task(work.square, 1)])
    first = dask_processes.worker()
    late = []

    def meddle(label, done, total):
        if (label, done) == ("rows", 5):
            first.kill()
            late.append(dask_processes.worker())
        elif (label, done) == ("cut short", 3):
            scheduler.kill()

    with Runner(settings, cache, progress=meddle) as runner:
        results = runner.run("rows", [Task(work.row_sum, table.shared, i, 0.03) for i in range(40)])
        table.check(results)
        assert {int(result["pid"]) for result in results} == {first.pid, late[0].pid}
        assert table.loads == 1
        more = [Task(work.row_sum, table.shared, i, 0.02) for i in range(40)]
        with pytest.raises(RunStoppedError, match="has stopped answering"):
            runner.run("cut short", more)
        assert runner.missing(more) <= 37


@pytest.mark.slow
def test_tls_is_honoured_and_another_version_is_named(work, cache, dask_processes, tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl to make a certificate")
    certificate, key = str(tmp_path / "certificate.pem"), str(tmp_path / "key.pem")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    subprocess.run(["openssl", *request.split(), "-out", certificate, "-keyout", key], check=True)
    tls = ["--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate]
    tls += ["--tls-key", key]
    # The worker finds this copy first, because it is in its working directory.
    edited = Path(work.__file__).read_text().replace("number**2", "number**3")
    (dask_processes.folder / "sample_tasks.py").write_text(edited)
    dask_processes.scheduler(*tls)
    dask_processes.worker(*tls)
    settings = ClusterSettings(scheduler=dask_processes.address)

    with Runner(settings, cache) as runner, pytest.raises(ClusterError, match="TLS certificates"):
        runner.run("plain", [Task(dict, [("a", 1)])])
    configuration = {"ca-file": certificate, "client.cert": certificate, "client.key": key}
    with (
        dask.config.set({f"distributed.comm.tls.{k}": v for k, v in configuration.items()}),
        Runner(settings, cache) as runner,
    ):
        assert runner.run("encrypted", [Task(dict, [("a", 1)])])[0]["a"] == 1
        named = r"worker at tls://127.0.0.1:\d+ runs another version: the files of sample_tasks"
        with pytest.raises(ClusterError, match=named):
            runner.run("squares", [Task(work.square, 2)])
        assert runner.missing([Task(work.square, 2)]) == 1


@pytest.mark.slow
def test_a_worker_without_the_package_is_named_and_the_scheduler_needs_none(cache, dask_processes):
    (dask_processes.folder / "dask_config.py").write_text("raise ImportError('not installed')")
    dask_processes.scheduler()
    dask_processes.worker()
    settings = ClusterSettings(scheduler=dask_processes.address, connect_seconds=60)
    named = r"worker at tcp://127.0.0.1:\d+ runs another version: it cannot load this package"
    with Runner(settings, cache) as runner, pytest.raises(ClusterError, match=named):
        runner.run("stage", [Task(dict, share([("a", 1)]))])


def test_work_that_somebody_cancels_stops_the_run(work, cache, table, client):
    def cancel(label, done, total):
        if done == 1:
            client.cancel([Future(key, client) for key in list(client.futures)])

    tasks = [Task(work.row_sum, table.shared, i, 0.02) for i in range(100)]
    with pytest.raises(RunStoppedError, match="cancelled the tasks of 'rows'"):
        Runner(cache=cache, client=client, progress=cancel).run("rows", tasks)


def test_your_own_client_is_used_and_left_open(work, cache, table):
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        with Runner(cache=cache, client=client) as runner:
            table.check(runner.run("rows", [Task(work.row_sum, table.shared, i) for i in range(9)]))
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(ClusterError, match="must be open"):
        Runner(cache=cache, client=client).run("closed", [Task(work.square, 1)])


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ("tcp://127.0.0.1:{port}", r"cannot reach the scheduler at tcp://127.0.0.1:\d+: no answer"),
        ("tpc://127.0.0.1:{port}", "An address is like tcp://host:8786"),
        ("tcp://127.0.0.1", "An address is like tcp://host:8786"),
        ("{folder}/absent.json", "cannot use the scheduler file .*absent.json: No such file"),
        ("{folder}/other.json", "does not hold a scheduler's address"),
        ("headnode", "neither an address nor a file"),
    ],
)
def test_a_scheduler_out_of_reach_is_explained(work, cache, tmp_path, scheduler, message):
    (tmp_path / "other.json").write_text("[]")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        scheduler = scheduler.format(port=deaf.getsockname()[1], folder=tmp_path)
        settings = ClusterSettings(scheduler=scheduler, connect_seconds=0.1)
        with Runner(settings, cache) as runner, pytest.raises(ClusterError, match=message):
            runner.run("stage", [Task(work.square, 1)])


def test_a_scheduler_file_may_have_a_drive_in_its_name(work, cache, client, tmp_path):
    folder = tmp_path if tmp_path.drive else tmp_path / "D:"
    folder.mkdir(exist_ok=True)
    (folder / "scheduler").write_text(f'{{"address": "{client.scheduler.address}"}}')
    with Runner(ClusterSettings(scheduler=str(folder / "scheduler")), cache) as runner:
        assert runner.run("drive", [Task(work.square, 3)])[0]["square"] == 9


@pytest.mark.parametrize("address", ["tpc://127.0.0.1:1", "tcp://127.0.0.1"])
def test_a_mistyped_address_leaves_no_client_half_open(work, cache, address):
    """If one is collected while the next client starts, the two wait for each other."""
    others = set(threading.enumerate())
    settings = ClusterSettings(scheduler=address, connect_seconds=0.1)
    # Holding the error keeps the client from being collected.
    with Runner(settings, cache) as runner, pytest.raises(ClusterError) as _held:
        runner.run("stage", [Task(work.square, 1)])
    assert "IO loop" not in {thread.name for thread in set(threading.enumerate()) - others}
