"""Solve a feeder for a table of powers."""

import difflib
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from networks.assessment.power_table import checked_table, read_power_table
from networks.assessment.year import step_blocks
from networks.engines import make_engine
from networks.errors import FeederError, counted, listed
from networks.model.feeder import Feeder
from networks.model.flow import Power

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class TableFlow:
    """The voltages that a table of powers gives.

    Attributes:
        voltage_v: Across each load's first phase, with the table's times and columns. NaN at a
            step with no solution, and for a dead load.
        unsolved: The times that have no solution.
        setup_seconds: Spent loading the engine and preparing the feeder for it.
        solve_seconds: Spent on the steps.
        warnings: What the user should know before relying on the voltages.
    """

    voltage_v: pd.DataFrame
    unsolved: pd.Index
    setup_seconds: float
    solve_seconds: float
    warnings: tuple[str, ...]


def solve_table(
    feeder: Feeder, kw: Table, kvar: Table | None = None, engine: str = "batch"
) -> TableFlow:
    """Solve a table of net kW, with `time` and then a column for each load, in any letter case.

    Those loads draw constant power, at unity power factor unless `kvar` has a column for them.
    The others keep the model's own power, without its shapes. A table of times alone gives the
    voltages of all loads.

    Args:
        kw: A DataFrame, or a CSV or Parquet file. Export is negative.
        kvar: A table like it, positive where a load absorbs reactive power.
        engine: One of `ENGINE_NAMES`.
    """
    start = time.perf_counter()
    solver = make_engine(engine, feeder)
    setup_seconds = time.perf_counter() - start
    notes: list[str] = []
    kw_table, column_load = _read(kw, "kW", feeder, notes)
    live = [column for column, load in column_load.items() if load in feeder.model_loads]
    position = {name: index for index, name in enumerate(feeder.loads.names)}
    loads = np.array([position[column_load[column]] for column in live], dtype=np.intp)
    reactive = None
    if kvar is not None:
        kvar_table = _aligned(kvar, feeder, kw_table.index, column_load, notes)
        reactive = _rows(kvar_table, live)
    power = Power(_rows(kw_table, live), reactive, loads=loads)
    if not column_load:
        live, loads = list(feeder.model_loads), np.arange(len(feeder.model_loads))

    start = time.perf_counter()
    solver.solve(power.at(slice(1)))
    ready = time.perf_counter()
    voltage_v = np.empty((len(loads), power.steps), dtype=np.float32)
    solved = np.empty(power.steps, dtype=bool)
    for steps in step_blocks(feeder, power.steps):
        flow = solver.solve(power.at(steps))
        voltage_v[:, steps], solved[steps] = flow.voltage_v[loads], flow.solved
    solve_seconds = time.perf_counter() - ready

    table = pd.DataFrame(voltage_v.T, kw_table.index, live)
    unsolved = kw_table.index[~solved]
    dead = [column for column in column_load if column not in table]
    return TableFlow(
        table.reindex(columns=list(column_load)) if dead else table,
        unsolved,
        setup_seconds + ready - start,
        solve_seconds,
        (*notes, *_warnings(feeder, engine, unsolved, dead)),
    )


def _rows(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Shape (column, step), with zeros for a column that the table lacks."""
    rows = np.empty((len(columns), len(table)), np.float32)
    with np.errstate(over="ignore"):  # A power beyond float32 has no solution either way.
        for row, column in zip(rows, columns, strict=True):
            row[:] = table.get(column, 0)
    return rows


def _read(
    source: Table, unit: str, feeder: Feeder, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A table in kW or kvar, and the load that each of its columns names. Adds to `notes`."""
    known, column_load = {*feeder.model_loads, *feeder.dead_loads}, {}

    def load_of(column: str) -> str:
        name = " ".join(column.lower().split())
        return name if name in known else name.removeprefix("load.")

    def is_load(column: str) -> bool:
        return load_of(column) in known

    if isinstance(source, pd.DataFrame):
        origin = f"The table of {unit}"
        table, remarks = checked_table(source, origin, is_load)
    else:
        origin = str(source)
        table, remarks = read_power_table(Path(source), is_load, unit)
    if remarks:
        notes.append(f"{origin}: columns of remarks were left out: {listed(remarks)}.")
    for column in table.columns:
        name = load_of(column)
        if name not in known:
            nearest = difflib.get_close_matches(name, sorted(known), n=3)
            raise FeederError(
                f"{origin} has a column {column!r}, and the feeder has no such load.\n"
                + (
                    f"The nearest names are {listed(nearest)}."
                    if nearest
                    else f"Its loads are {listed(feeder.model_loads)}."
                )
            )
        column_load[column] = name
    if len(set(column_load.values())) < len(column_load):
        raise FeederError(f"{origin} names a load both with and without `Load.`. Keep one column.")
    return table, column_load


def _aligned(
    kvar: Table, feeder: Feeder, times: pd.Index, kw_loads: dict[str, str], notes: list[str]
) -> pd.DataFrame:
    """The table of kvar, under the column names of the table of kW."""
    origin = "The table of kvar" if isinstance(kvar, pd.DataFrame) else str(kvar)
    table, column_load = _read(kvar, "kvar", feeder, notes)
    if len(table) != len(times) or not table.index.equals(times):
        raise FeederError(
            f"{origin} must have the same times as the table of kW, in the same order."
        )
    kw_column = {load: column for column, load in kw_loads.items()}
    if extra := [column for column, load in column_load.items() if load not in kw_column]:
        raise FeederError(
            f"{origin} has {listed(extra)}, and the table of kW does not. Add its kW."
        )
    return table.rename(columns={column: kw_column[load] for column, load in column_load.items()})


def _warnings(feeder: Feeder, engine: str, unsolved: pd.Index, dead: list[str]) -> tuple[str, ...]:
    found = list(feeder.problems)
    if dead:
        found.append(
            f"The power of dead loads is not drawn, and they have no voltage: {listed(dead)}."
        )
    switches = [name for name in feeder.controls if name.startswith("capcontrol.")]
    if switches and engine != "opendss":
        found.append(
            f"The {engine} engine holds switched capacitors where the model solved them. "
            f"The opendss engine runs their controls: {listed(switches)}."
        )
    if len(unsolved):
        found.append(
            f"No solution, and so no voltages, at {counted(len(unsolved), 'step')}: "
            f"{listed(list(unsolved))}. The feeder cannot carry those powers; check that they are "
            "in kW."
        )
    return tuple(found)
