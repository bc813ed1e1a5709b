"""Vary a study's keys one at a time, and draw how the answer moves."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dask_config import fingerprint
from pipeline.errors import StudyError
from pipeline.files import write_file
from pipeline.kinds import find_kind
from pipeline.running.folder import Run
from pipeline.running.report_sweep import describe_sweep
from pipeline.running.run import Notify, Progress, open_runner, plan_study, run_on
from pipeline.running.write_report import describe_run
from pipeline.study_file.reading import read_study
from pipeline.study_file.schema import as_table
from pipeline.study_file.study import Study

if TYPE_CHECKING:
    from distributed import Client


def sweep_study(
    path: str | os.PathLike[str],
    vary: Mapping[str, Sequence[Any]],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    progress: Progress | None = None,
    notify: Notify | None = None,
) -> pd.DataFrame:
    """Run a study once for each value of each key, with the other keys as the file has them.

    Every run has its own folder under `out`, and shares the seed and the cache. `out` also gets
    `sweep.parquet` and `sweep.html`.

    Returns:
        A row per run: `key`, `value` (as text), `folder`, the kind's headline numbers, `finding`,
        and `warnings`, one on each line. The main study adds `action`, `advice` and `firm`.
    """
    from pipeline.report.page import render

    out, overrides = Path(out), dict(overrides or {})
    if not vary or not all(len(values) for values in vary.values()):
        raise StudyError("A sweep needs a key and its values, as in --vary seed=1,2,3.")
    base = read_study(path, overrides)
    variants = [
        (key, value, read_study(path, {**overrides, key: value}))
        for key, values in vary.items()
        for value in values
    ]
    for _, _, study in variants:
        plan_study(study)
    with open_runner(base, client, progress, notify) as runner:
        rows = [
            _row(key, value, run_on(runner, study, out / _folder_name(key, value, study)))
            for key, value, study in variants
        ]
    table = pd.DataFrame(rows)
    write_file(out / "sweep.parquet", table.to_parquet(index=False))
    page = render(describe_sweep(base, vary, table), base)
    write_file(out / "sweep.html", page.encode())
    return table


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _folder_name(key: str, value: Any, study: Study) -> str:
    name = f"{key}={_text(value)}"
    safe = re.sub(r"[^A-Za-z0-9_.=-]", "_", name)[:80]
    if safe == name:
        return name
    settings = {key: value for key, value in as_table(study).items() if key != "cluster"}
    return f"{safe}-{fingerprint(settings)[:8]}"


def _row(key: str, value: Any, run: Run) -> dict[str, Any]:
    kind, report = find_kind(run.study.kind), describe_run(run)
    return {
        "key": key,
        "value": _text(value),
        "folder": run.folder.name,
        **{name: kind.figure(run.summary, name) for name in kind.headline},
        "finding": report.finding,
        **(kind.advice(run.summary) if kind.advice else {}),
        "warnings": "\n".join(" ".join(one.split()) for one in dict.fromkeys(report.cautions)),
    }
