"""How the main study scales with workers and with paths, and how many workers one client can feed.

The study is the 223-home ENWL feeder in FEEDERWORTH_DATA, with the built-in households. Every run
has a new process and an empty cache. Run with `python benchmarks/scaling.py`, on a quiet computer
with at least two cores.

No one computer has the cores to keep a client busy with real draws. So hundreds of real Dask
workers, each with its own TLS connection, are sent the study's tasks. They sleep for as long as a
draw takes, and return a real draw's result, which the client saves as usual.
"""

import argparse
import asyncio
import logging
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import cycle, islice
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster, Security, Worker

from dask_config import Cache, Results, Runner, Shared, Task, share
from pipeline import read_study
from pipeline.running.run import LIBRARIES, PACKAGES, run_on

FEEDER = "feeders/enwl/network_17/Feeder_6/Master.dss"
STUDY = """
[feeder]
no_load_voltage_v = 230
strengthen = 3
line_rating_a = 400
transformer_kva = 800

[households]
timezone = "Australia/Sydney"

[battery]
policy = "self-consumption"  # the quickest, and so the hardest on the client
"""
POWER_FLOW = "Power flow"
STAND_INS_A_PROCESS = 250
TASKS_A_STAND_IN = 10


@dataclass(frozen=True)
class Draws:
    """A run's power flows.

    Attributes:
        cpu_seconds: The workers', for each draw.
        arguments: Each task's, with None for a shared input.
        result: The first task's.
    """

    seconds: float
    cpu_seconds: float
    arguments: list[list[object]]
    result: dict[str, np.ndarray]


class Recorder(Runner):
    draws: Draws

    def run(self, label: str, tasks: Iterable[Task]) -> Results:
        tasks = list(tasks)
        began = clocks()
        results = super().run(label, tasks)
        if label == POWER_FLOW:
            seconds, cpu_seconds = clocks() - began
            arguments = [[None if isinstance(a, Shared) else a for a in t.arguments] for t in tasks]
            self.draws = Draws(seconds, cpu_seconds / len(tasks), arguments, results[0])
        return results


def clocks() -> np.ndarray:
    workers = sum(sum(worker.cpu_times()[:2]) for worker in psutil.Process().children())
    return np.array([time.perf_counter(), workers])


def run(keys: dict[str, object]) -> tuple[float, Draws]:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "study.toml").write_text(STUDY)
        study = read_study(Path(name, "study.toml"), keys)
        with Recorder(study.cluster, Cache(Path(name, "cache"))) as runner:
            finished = run_on(runner, study, Path(name, "run"))
        return finished.summary["seconds"]["total"], runner.draws


def memory_bytes() -> int:
    """What the run's processes hold privately."""
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            memory = process.memory_info()
            total += memory.rss - getattr(memory, "shared", 0)
    return total


def measure(feeder: Path, workers: int, paths: int) -> tuple[float, Draws, int]:
    """A run's seconds, draws and peak memory."""
    print(f"{paths} paths on {workers} worker(s)", file=sys.stderr)
    keys = {"feeder.path": str(feeder), "cluster.workers": workers, "valuation.paths": paths}
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        running, peak_bytes = process.submit(run, keys), 0
        while wait([running], timeout=0.1).not_done:
            peak_bytes = max(peak_bytes, memory_bytes())
        return *running.result(), peak_bytes


def stand_in(result: dict[str, np.ndarray], seconds: float, *_: object) -> dict[str, np.ndarray]:
    time.sleep(seconds)
    return result


def serve(address: str, security: Security, count: int) -> None:
    """Run many workers in this process, with their checks on themselves slowed to suit."""
    logging.disable()
    quiet = {"admin.tick.interval": "1h", "admin.system-monitor.interval": "1h"}
    quiet |= {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    dask.config.set({f"distributed.{key}": value for key, value in quiet.items()})
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls"}

    async def work() -> None:
        workers = [
            await Worker(address, nthreads=1, memory_limit=0, security=security, **options)
            for _ in range(count)
        ]
        await workers[0].finished()

    asyncio.run(work())


def feed(draws: Draws, workers: int, seconds: float) -> tuple[float, float]:
    """The share of their time that the workers had work, and the client's CPU seconds a task.

    The client's time includes the scheduler's, which is in its process as it is on Slurm.
    """
    print(f"{workers} stand-ins", file=sys.stderr)
    result, count = share(draws.result), TASKS_A_STAND_IN * workers
    inputs = [share(place) for place in range(len(draws.arguments[0]))]
    tasks = [
        Task(
            stand_in,
            *(result, seconds * (1 + (number * 0.618 % 1 - 0.5) / 5)),  # as draws differ
            *(inputs[place] if each is None else each for place, each in enumerate(arguments)),
            number,  # Tasks that are alike would be computed once.
        )
        for number, arguments in enumerate(islice(cycle(draws.arguments), count))
    ]
    logging.disable()
    with ExitStack() as stack:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": True}
        cluster = stack.enter_context(LocalCluster(n_workers=0, **options))
        client = stack.enter_context(Client(cluster))
        for first in range(0, workers, STAND_INS_A_PROCESS):
            share_of_them = min(STAND_INS_A_PROCESS, workers - first)
            arguments = (cluster.scheduler_address, cluster.security, share_of_them)
            process = get_context("spawn").Process(target=serve, args=arguments, daemon=True)
            process.start()
            stack.callback(process.kill)
        while len(client.nthreads()) < workers:
            time.sleep(1)
        cache = Cache(stack.enter_context(tempfile.TemporaryDirectory()))
        runner = Runner(cache=cache, client=client, packages=PACKAGES, libraries=LIBRARIES)
        runner.run(
            "Loading",
            [Task(stand_in, result, 1, n, *tasks[n].arguments[2:]) for n in range(workers)],
        )
        began, cpu_began = time.perf_counter(), time.process_time()
        runner.run(POWER_FLOW, tasks)
        busy = TASKS_A_STAND_IN * seconds / (time.perf_counter() - began)
        return busy, (time.process_time() - cpu_began) / count


def table(header: str, rows: list[str]) -> None:
    rule = " | ".join("---" for _ in header.split("|"))
    print("\n".join(f"| {row} |" for row in (header, rule, *rows)), end="\n\n", flush=True)


def compare_sizes(feeder: Path, paths: int, many: tuple[float, Draws, int]) -> None:
    runs = {(2, paths // 10): measure(feeder, 2, paths // 10), (2, paths): many}
    runs[1, paths] = measure(feeder, 1, paths)
    table(
        "Workers | Paths | Whole run, s | Power flow, s | Peak memory, GB",
        [
            f"{workers} | {count:,} | {seconds:.1f} | {draws.seconds:.1f} | {peak_bytes / 1e9:.2f}"
            for (workers, count), (seconds, draws, peak_bytes) in runs.items()
        ],
    )
    (_, few, few_bytes), (_, both, many_bytes), (_, alone, _) = runs.values()
    speed_up, longer = alone.seconds / both.seconds, both.seconds / few.seconds
    larger = many_bytes / few_bytes
    table(
        "Ratio | Measured",
        [
            f"Power flow's speed, two workers to one | {speed_up:.2f}",
            f"Power flow's time, ten times the paths | {longer:.1f}",
            f"Peak memory, ten times the paths | {larger:.2f}",
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=1000, help="of the larger runs")
    parser.add_argument("--stand-ins", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--draw-seconds", type=float, help="in place of a real draw's")
    parser.add_argument("--only-feeding", action="store_true", help="compare no sizes of run")
    arguments = parser.parse_args()
    feeder = Path(os.environ.get("FEEDERWORTH_DATA", ""), FEEDER).resolve()
    if not feeder.is_file():
        parser.error(f"set FEEDERWORTH_DATA to the folder that holds {FEEDER}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    measure(feeder, 1, 10)  # compiles the kernels
    many = measure(feeder, 2, arguments.paths)
    if not arguments.only_feeding:
        compare_sizes(feeder, arguments.paths, many)
    draws = many[1]
    size_kb = sum(array.nbytes for array in draws.result.values()) / 1e3
    print(f"A draw takes {draws.cpu_seconds:.2f} s of CPU, and returns {size_kb:.0f} kB.\n")
    seconds = arguments.draw_seconds or draws.cpu_seconds
    fed = {workers: feed(draws, workers, seconds) for workers in arguments.stand_ins}
    table(
        "Workers | A task, s | Workers' time busy | Client's CPU a task, ms | Workers fed",
        [
            f"{workers:,} | {seconds:.2f} | {busy:.0%} | {1e3 * cpu:.1f} | {seconds / cpu:,.0f}"
            for workers, (busy, cpu) in fed.items()
        ],
    )


if __name__ == "__main__":
    main()
