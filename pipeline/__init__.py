"""Studies: their files, their runs and their reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.errors import StudyError
    from pipeline.export import export_tables
    from pipeline.outcome import Plan
    from pipeline.reporting import write_report
    from pipeline.run_folder import Run, open_run
    from pipeline.running import plan_study, run_study
    from pipeline.scheduling import read_battery_settings, schedule_traces, train_pfa
    from pipeline.study import Study
    from pipeline.study_file import read_study
    from pipeline.sweep import sweep_study
    from pipeline.template import study_template

__all__ = [
    "Plan",
    "Run",
    "Study",
    "StudyError",
    "export_tables",
    "open_run",
    "plan_study",
    "read_battery_settings",
    "read_study",
    "run_study",
    "schedule_traces",
    "study_template",
    "sweep_study",
    "train_pfa",
    "write_report",
]

# Each name is imported on first use, so that `feederworth --help` loads none of them.
_MODULES = {
    "Plan": "outcome",
    "Run": "run_folder",
    "Study": "study",
    "StudyError": "errors",
    "export_tables": "export",
    "open_run": "run_folder",
    "plan_study": "running",
    "read_battery_settings": "scheduling",
    "read_study": "study_file",
    "run_study": "running",
    "schedule_traces": "scheduling",
    "study_template": "template",
    "sweep_study": "sweep",
    "train_pfa": "scheduling",
    "write_report": "reporting",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
