"""Run a study of any kind, from its settings to its report."""

import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from dask_config import Cache, Runner, one_thread
from pipeline.errors import StudyError
from pipeline.kinds import find_kind
from pipeline.outcome import Plan
from pipeline.running.export import export_tables
from pipeline.running.folder import RUN_FORMAT, Run, claim, open_run, store
from pipeline.running.write_report import draw_report
from pipeline.study_file.reading import named_files, read_study
from pipeline.study_file.study import Study
from pipeline.study_file.units import refuse_impossible
from pipeline.workspace import Topic, Workspace

if TYPE_CHECKING:
    from distributed import Client

    from hem import Policy

Progress = Callable[[str, int, int], None]
Notify = Callable[[str], None]

PACKAGES = ("dask_config", "hem", "networks", "pfa_models", "pipeline", "profiles", "rov")
# The cache's key covers these libraries, and every file of the packages that is not for display.
LIBRARIES = (
    *("numpy", "numba", "llvmlite", "scipy", "scikit-learn", "torch", "highspy", "piqp"),
    *("opendssdirect.py", "dss-python-backend", "pandapower"),
    *("pandas", "pyarrow", "openpyxl", "pvlib", "xlrd", "safetensors", "tzdata"),
)
_DISPLAY_FILES = (
    *("pipeline/cli/*", "pipeline/report/*", "pipeline/running/*report*.py"),
    *("pipeline/studies*/report.py", "pipeline/studies*/report_*.py"),
    "pipeline/planning/report*.py",
)


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    client: "Client | None" = None,
    policy: "Policy | None" = None,
    progress: Progress | None = None,
    notify: Notify | None = None,
) -> Run:
    """Run a study, or resume it, and write its run folder.

    Args:
        study: A study file, or settings from `read_study`.
        out: The run folder. One that holds a different study is refused.
        client: A Dask client to use in place of the study's `[cluster]`.
        policy: Your own battery policy, in place of the study's `battery.policy`.
        progress: Called with a stage's name, the tasks done and the tasks in all.
        notify: Called with news of the cluster and the cache, such as a wait for workers.
    """
    study = study if isinstance(study, Study) else read_study(study)
    with open_runner(study, client, progress, notify) as runner:
        return run_on(runner, study, Path(out), policy)


def plan_study(study: Study | str | os.PathLike[str]) -> Plan:
    """Check a study's inputs and estimate its needs, without running it."""
    study = study if isinstance(study, Study) else read_study(study)
    with open_runner(study) as runner:
        return _plan(study, Workspace(runner))


@contextmanager
def open_runner(
    study: Study,
    client: "Client | None" = None,
    progress: Progress | None = None,
    notify: Notify | None = None,
) -> Iterator[Runner]:
    """The study's cache and cluster. The cluster starts only if there is work for it."""
    cache = Cache(study.cache)
    with Runner(
        study.cluster, cache, client, progress, PACKAGES, LIBRARIES, notify, _DISPLAY_FILES
    ) as runner:
        yield runner


@one_thread()
def run_on(runner: Runner, study: Study, folder: Path, policy: "Policy | None" = None) -> Run:
    """Run a study on a runner that may outlive it."""
    start, computed_before = time.perf_counter(), runner.computed.copy()
    workspace = Workspace(runner, policy)
    inputs = dict(_plan(study, workspace).inputs)
    if policy is not None:
        if not hasattr(study, "battery"):
            raise StudyError(f"A {study.kind} study takes no battery policy.")
        inputs["policy"] = str(getattr(policy, "digest", type(policy).__qualname__))
    with claim(folder, study, inputs) as record:
        kind = find_kind(study.kind)
        outcome = kind.run(study, workspace)
        seconds = {**workspace.seconds, "total": time.perf_counter() - start}
        summary = {
            "kind": study.kind,
            "format": RUN_FORMAT,
            **outcome.summary,
            "notices": list(workspace.notices),
            "notice_topics": list(map(str, workspace.notices.values())),
            "warnings": workspace.warnings,
            "seconds": {stage: round(value, 2) for stage, value in seconds.items()},
        }
        record["computed_chunks"] = runner.computed - computed_before
        store(folder, study, replace(outcome, summary=summary), record)
        run = open_run(folder)
        draw_report(run)
        if kind.workbook:
            export_tables(run, folder / kind.workbook)
    return run


def _plan(study: Study, workspace: Workspace) -> Plan:
    refuse_impossible(study)
    kind = find_kind(study.kind)
    hashes = _hash_files(study, kind.changing_files)
    plan = kind.plan(study, workspace) if kind.plan else Plan()
    doubts = tuple(one for one, topic in workspace.notices.items() if topic is Topic.DECISIVE)
    return replace(plan, inputs={**hashes, **plan.inputs}, doubts=doubts)


def _hash_files(study: Study, skipped: tuple[str, ...]) -> dict[str, str]:
    """SHA-256 of each file that the study names, by key; several are joined by spaces."""
    digests = defaultdict(list)
    for key, path in named_files(study):
        if key in ("cache", *skipped) or key.startswith("cluster.") or path.is_dir():
            continue
        try:
            with path.open("rb") as file:
                digests[key].append(hashlib.file_digest(file, "sha256").hexdigest())
        except FileNotFoundError:
            raise StudyError(
                f"{key}: there is no file {path}. Paths in a study are relative to the study file."
            ) from None
        except OSError as error:
            raise StudyError(f"{key}: cannot read {path}: {error.strerror}.") from None
    return {key: " ".join(values) for key, values in digests.items()}
