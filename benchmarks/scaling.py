"""How the main study scales with workers and with paths, and what Dask costs for each task.

The study is the 223-home ENWL feeder in FEEDERWORTH_DATA, with the built-in households. Every run
has a new process and an empty cache. Run with `python benchmarks/scaling.py [--paths N]`, on a
quiet computer with at least two cores.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from dask_config import Cache, ClusterSettings, Runner, Task, share
from pipeline import read_study, run_study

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
policy = "self-consumption"  # training would only add the same time to every run
"""
POWER_FLOW = "Power flow"
LEAST_SPEED_UP, MOST_TIME, MOST_MEMORY = 1.8, 11, 1.5
EMPTY_TASKS = 400


@dataclass(frozen=True)
class Stage:
    """The client's processor time includes the scheduler's, which is in the same process."""

    tasks: int
    size_bytes: int
    seconds: float
    client_cpu_seconds: float
    worker_cpu_seconds: float


@dataclass(frozen=True)
class Measured:
    seconds: float
    power_flow_seconds: float
    stages: dict[str, Stage]


def clocks() -> np.ndarray:
    workers = sum(sum(worker.cpu_times()[:2]) for worker in psutil.Process().children())
    return np.array([time.perf_counter(), time.process_time(), workers])


def run(keys: dict[str, object]) -> Measured:
    began, spent = {}, {}

    def progress(stage: str, done: int, total: int) -> None:
        if done == 0:
            began[stage] = clocks()
        if done == total:
            spent[stage] = clocks() - began[stage]

    with tempfile.TemporaryDirectory() as name:
        study, cache = Path(name, "study.toml"), Path(name, "cache")
        study.write_text(STUDY)
        settings = read_study(study, {**keys, "cache": str(cache)})
        seconds = run_study(settings, Path(name, "run"), progress=progress).summary["seconds"]
        stored = {entry.label: entry for entry in Cache(cache).entries()}
    stages = {
        stage: Stage(stored[stage].chunks, stored[stage].size_bytes, *times)
        for stage, times in spent.items()
    }
    return Measured(seconds["total"], seconds["power_flow"], stages)


def memory_bytes() -> int:
    """What the run's processes hold privately, and once each the inputs that they share."""
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            memory = process.memory_info()
            total += memory.rss - getattr(memory, "shared", 0)
            if process.ppid() == os.getpid():
                files = Path(f"/proc/{process.pid}/fd").glob("*")
                total += sum(f.stat().st_size for f in files if "memfd:" in str(f.readlink()))
    return total


def measure(keys: dict[str, object], workers: int, paths: int) -> tuple[Measured, int]:
    """A run, and its peak memory."""
    print(f"{paths} paths on {workers} worker(s)", file=sys.stderr)
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        running = process.submit(
            run, {**keys, "cluster.workers": workers, "valuation.paths": paths}
        )
        peak_bytes = 0
        while wait([running], timeout=0.1).not_done:
            peak_bytes = max(peak_bytes, memory_bytes())
        return running.result(), peak_bytes


def nothing(*arguments: object) -> dict[str, int]:
    return {"nothing": 0}


def overheads() -> dict[str, np.ndarray]:
    """The three clocks' seconds for each task that does nothing, from its key to its saving."""
    inputs, found = (share(0), share(1)), {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Runner(ClusterSettings(workers=1), Cache(folder)) as runner,
    ):
        runner.run("start", [Task(nothing)])
        # Neighbours are bundled only if they have the same input.
        for name, kinds in (("Sent alone", 2), ("Sent in bundles", 1)):
            began = clocks()
            runner.run(
                name, [Task(nothing, inputs[n % kinds], n, name) for n in range(EMPTY_TASKS)]
            )
            found[name] = (clocks() - began) / EMPTY_TASKS
    return found


def table(header: str, rows: list[str]) -> None:
    rule = " | ".join("---" for _ in header.split("|"))
    print("\n".join(f"| {row} |" for row in (header, rule, *rows)), end="\n\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=1000, help="of the larger runs; at least 100")
    parser.add_argument("--pool-size", type=int, default=3000)
    arguments = parser.parse_args()
    feeder = Path(os.environ.get("FEEDERWORTH_DATA", ""), FEEDER).resolve()
    if not feeder.is_file():
        parser.error(f"set FEEDERWORTH_DATA to the folder that holds {FEEDER}")
    paths = arguments.paths
    keys = {"feeder.path": str(feeder), "households.pool_size": arguments.pool_size}

    measure({**keys, "households.pool_size": 60}, 1, 10)  # compiles the kernels
    runs = {size: measure(keys, *size) for size in ((2, paths // 10), (2, paths), (1, paths))}
    table(
        "Workers | Paths | Whole run, s | Power flow, s | Workers' CPU in it, s | Peak memory, GB",
        [
            f"{workers} | {count:,} | {one.seconds:.1f} | {one.power_flow_seconds:.1f} | "
            f"{one.stages[POWER_FLOW].worker_cpu_seconds:.1f} | {peak_bytes / 1e9:.2f}"
            for (workers, count), (one, peak_bytes) in runs.items()
        ],
    )
    (few, few_bytes), (many, many_bytes), (alone, _) = runs.values()
    speed_up = alone.power_flow_seconds / many.power_flow_seconds
    longer = many.power_flow_seconds / few.power_flow_seconds
    larger = many_bytes / few_bytes
    table(
        "Ratio | Measured | Target",
        [
            f"Power flow's speed, two workers to one | {speed_up:.2f} | at least {LEAST_SPEED_UP}",
            f"Power flow's time, ten times the paths | {longer:.1f} | at most {MOST_TIME}",
            f"Whole run's time, ten times the paths | {many.seconds / few.seconds:.1f} | "
            f"at most {MOST_TIME}",
            f"Peak memory, ten times the paths | {larger:.2f} | at most {MOST_MEMORY}",
        ],
    )
    table(
        "Stage | Tasks | Worker's ms a task | Client's ms a task | Result, kB | Workers fed",
        [
            f"{name} | {stage.tasks} | {1e3 * stage.worker_cpu_seconds / stage.tasks:.0f} | "
            f"{1e3 * stage.client_cpu_seconds / stage.tasks:.1f} | "
            f"{stage.size_bytes / stage.tasks / 1e3:,.0f} | "
            f"{stage.worker_cpu_seconds / stage.client_cpu_seconds:.0f}"
            for name, stage in many.stages.items()
        ],
    )
    table(
        "An empty task | Wall, ms | Client's CPU, ms | Worker's CPU, ms",
        [
            " | ".join([name, *(f"{1e3 * s:.1f}" for s in each)])
            for name, each in overheads().items()
        ],
    )
    serial = many.seconds - sum(stage.seconds for stage in many.stages.values())
    print(f"Outside the distributed stages, the client works alone for {serial:.1f} s.")
    return int(speed_up < LEAST_SPEED_UP or longer > MOST_TIME or larger > MOST_MEMORY)


if __name__ == "__main__":
    sys.exit(main())
