"""Run fleets on two workers, each from an empty cache, beside the runs that they stand for.

    python benchmarks/fleet.py singles FOLDER   29 feeders as a fleet, and as 29 single studies
    python benchmarks/fleet.py growth FOLDER    29 feeders and 290 [--set KEY=VALUE]
    python benchmarks/fleet.py whole FOLDER     one model with 80 transformers
    python benchmarks/fleet.py resume FOLDER    killed halfway and resumed [--set KEY=VALUE]

The feeders are in FEEDERWORTH_DATA. FOLDER keeps the runs, and a finished one is not run again.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

DATA = Path(os.environ["FEEDERWORTH_DATA"]).resolve() / "feeders"
ENWL = sorted(DATA.glob("enwl/network_[34567]/*/Master.dss"))
BUDGET_A_FEEDER = 100_000 / 29
COPIES = 10


def fleet_study(paths: Sequence[Path], budget: float | None, table: Path | None = None) -> str:
    lines = ['kind = "fleet"', 'preset = "britain"', "[fleet]"]
    lines += [f"feeders = {json.dumps(list(map(str, paths)))}"]
    lines += [f"budget = {round(budget)}"] if budget else []
    return "\n".join([*lines, *([f"table = {json.dumps(str(table))}"] if table else [])])


def start(folder: Path, study: str, keys: Sequence[str], cache: Path | None = None) -> psutil.Popen:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(study)
    command = [sys.executable, "-c", "from pipeline.cli import main; main()", "run"]
    command += [str(folder / "study.toml"), "--out", str(folder / "run"), "--workers", "2"]
    command += [word for key in keys for word in ("--set", key)]
    environment = os.environ | {"FEEDERWORTH_CACHE": str(cache or folder / "cache")}
    with (folder / "log.txt").open("w") as log:
        return psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)


def timed(folder: Path, study: str, keys: Sequence[str] = (), cache: Path | None = None) -> dict:
    """Wall seconds, the client's own processor seconds, and peak resident bytes."""
    if not (record := folder / "timing.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        began, process = time.perf_counter(), start(folder, study, keys, cache)
        found = {"client_bytes": 0.0, "worker_bytes": 0.0}
        while process.poll() is None:
            with suppress(psutil.Error):
                workers = [one.memory_info().rss for one in process.children(recursive=True)]
                found["client_seconds"] = sum(process.cpu_times()[:2])
                found["client_bytes"] = max(found["client_bytes"], process.memory_info().rss)
                found["worker_bytes"] = max(found["worker_bytes"], *workers, 0)
            time.sleep(0.2)
        if process.returncode:
            sys.exit(f"The run failed: see {folder / 'log.txt'}.")
        record.write_text(json.dumps(found | {"seconds": time.perf_counter() - began}))
    return json.loads(record.read_text())


def summary(folder: Path) -> dict:
    return json.loads((folder / "run/summary.json").read_bytes())


def feeders(folder: Path) -> pd.DataFrame:
    return pd.read_parquet(folder / "run/feeders.parquet")


def describe(folder: Path) -> None:
    took, found = timed(folder, ""), summary(folder)
    stages = {name: round(s) for name, s in found["seconds"].items() if s >= 0.5}
    cache = sum(one.stat().st_size for one in (folder / "cache").rglob("*") if one.is_file())
    print(f"{found['feeders']} feeders, {found['homes']} homes, {found['draws']} draws")
    print(f"  {took['seconds']:.0f} s, of which the client worked {took['client_seconds']:.0f}")
    print(f"  client {took['client_bytes'] / 1e9:.2f} GB, worker {took['worker_bytes'] / 1e9:.2f}")
    print(f"  cache {cache / 1e6:.0f} MB\n  {stages}\n  {found['statuses']}", flush=True)


def singles(folder: Path, keys: Sequence[str]) -> None:
    together = timed(folder / "fleet", fleet_study(ENWL, BUDGET_A_FEEDER * len(ENWL)), keys)
    describe(folder / "fleet")
    timed(folder / "free", fleet_study(ENWL, None), keys, folder / "fleet/cache")
    table, rows = feeders(folder / "free").set_index("feeder"), []
    for path in ENWL:
        own, row = folder / "-".join(path.parts[-3:-1]), table.loc[str(path)]
        took = timed(own, f'preset = "britain"\n[feeder]\npath = {json.dumps(str(path))}', keys)
        alone = summary(own)["decision"]
        rows.append(
            {
                "feeder": row["name"],
                "seconds": round(took["seconds"]),
                "single": alone["action"],
                "firm": alone["firm"],
                "fleet": row["action"],
                "status": row["status"],
                "firmness": row["firmness"],
                "draws": row["draws"],
                "same": (alone["action"], alone["works"]) == (row["action"], row["works"]),
            }
        )
    found = pd.DataFrame(rows)
    print(found.to_string(index=False))
    firm = found[found["firm"] & found["firmness"].isin(["firm", "screened"])]
    aside, apart = found[found["firmness"] == "screened"], found["seconds"].sum()
    print(f"The fleet took {together['seconds'] / apart:.1%} of the single studies' {apart} s.")
    print(f"The same advice: {found['same'].sum()}; {firm['same'].sum()} of {len(firm)} firm.")
    print(f"Set aside: {len(aside)}, of which single studies act on {sum(aside.single != 'wait')}.")


def varied(folder: Path) -> tuple[list[Path], Path]:
    """Copies of the feeders, each with its own cable lengths, and a table of their PV shares."""
    rng, paths, shares = np.random.default_rng(0), [], []
    for copy in range(COPIES):
        for master in ENWL:
            own = folder / f"copy_{copy}" / master.parent.relative_to(DATA / "enwl")
            shutil.copytree(master.parent, own, dirs_exist_ok=True, copy_function=shutil.copyfile)
            lines, stretch = own / "Lines.txt", rng.uniform(0.8, 1.2)
            text = re.sub(
                r"(?<=Length=)\S+", lambda at, k=stretch: f"{float(at[0]) * k}", lines.read_text()
            )
            lines.write_text(text)
            paths.append(own / master.name)
            shares.append(rng.uniform(0.02, 0.1))
    pd.DataFrame({"feeder": paths, "pv_share": shares}).to_csv(folder / "table.csv", index=False)
    return paths, folder / "table.csv"


def growth(folder: Path, keys: Sequence[str]) -> None:
    (paths, table), seconds = varied(folder / "models"), []
    for count in (len(ENWL), len(paths)):
        own = folder / f"varied-{count}"
        study = fleet_study(paths[:count], BUDGET_A_FEEDER * count, table)
        seconds.append(timed(own, study, keys)["seconds"])
        describe(own)
        print(f"  {feeders(own)['digest'].nunique()} different networks")
    print(f"{COPIES} times the feeders took {seconds[1] / seconds[0]:.1f} times as long.")


def whole(folder: Path, keys: Sequence[str]) -> None:
    study = fleet_study([DATA / "cre21/Master.txt"], None).replace("britain", "australia")
    timed(folder / "cre21", study, keys)
    describe(folder / "cre21")


def resume(folder: Path, keys: Sequence[str]) -> None:
    (broken := folder / "broken.dss").write_text("New Circuit.c\nRedirect lost.dss\n")
    study, cut = fleet_study([*ENWL[:5], broken], 5 * BUDGET_A_FEEDER), folder / "killed"
    seconds = timed(folder / "unbroken", study, keys)["seconds"]
    shutil.rmtree(cut, ignore_errors=True)
    process = start(cut, study, keys)
    time.sleep(seconds / 2)
    for one in (process, *process.children(recursive=True)):
        one.kill()
    again = timed(folder / "resumed", study, keys, cut / "cache")["seconds"]
    pd.testing.assert_frame_equal(
        feeders(folder / "unbroken"), feeders(folder / "resumed"), check_exact=True
    )
    print(f"Killed after {seconds / 2:.0f} s of {seconds:.0f}; the same table {again:.0f} s later.")


def main() -> None:
    parts = {part.__name__: part for part in (singles, growth, whole, resume)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    parts[arguments.part](arguments.folder.resolve(), arguments.set)


if __name__ == "__main__":
    main()
