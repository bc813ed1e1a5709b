"""What a study expects to need, and what it found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

PAGES = "feeder-pages"
"""The folder, in a run's, of the pages that its report links to and what they are drawn from."""


@dataclass(frozen=True)
class Plan:
    """The size of a study, known once its inputs have been read and checked.

    Attributes:
        work: What will be computed, in words.
        core_seconds: A rough estimate for one core, with nothing in the cache.
        worker_bytes: Rough peak memory of each worker.
        disk_bytes: Rough growth of the cache.
        inputs: Digests of inputs that are more than the files the study names, such as a feeder
            that redirects to others.
        doubts: What was found in the inputs that could change the answer.
    """

    work: tuple[str, ...] = ()
    core_seconds: float = 30.0
    worker_bytes: float = 1e9
    disk_bytes: float = 0.0
    inputs: Mapping[str, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    def describe(self) -> str:
        """The plan in words."""
        minutes = self.core_seconds / 60
        time = f"{minutes:,.0f} minutes" if minutes >= 2 else f"{self.core_seconds:.0f} seconds"
        return "\n".join(
            [
                "The inputs are in order.",
                *self.work,
                f"Time: roughly {time} of one core, with nothing cached; workers share it. The "
                "first run after installing takes a few minutes more, to compile.",
                f"Memory: about {self.worker_bytes / 1e9:.1f} GB for each process.",
                f"Disk: about {max(self.disk_bytes / 1e6, 1):,.0f} MB of cache.",
                *["Check these, as they could change the answer:"] * bool(self.doubts),
                *(f"  - {doubt}" for doubt in self.doubts),
            ]
        )


@dataclass(frozen=True)
class Outcome:
    """The results of a study, as a run folder holds them.

    Attributes:
        summary: The content of `summary.json`. A run adds `kind`, `format`, `notices`,
            `warnings` and `seconds`.
        tables: Each is stored as `NAME.parquet`, without its index.
        files: Anything else worth keeping, by file name.
    """

    summary: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)
