"""The model files of a fleet, and what its table says of each."""

import fnmatch
import glob
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from networks import FeederSettings
from networks.tables import BLANK, Row, TableLayout, read_table, unguarded
from pipeline.errors import StudyError
from pipeline.studies.fleet.settings import FleetStudy
from pipeline.study_file.reading import BUILTIN, named_files
from pipeline.study_file.toml_text import portable_path
from pipeline.study_file.units import unit_warnings
from pipeline.workspace import Topic, Workspace
from profiles import APPLIANCES

_SHARES = ("pv_share", *(f"{name}_share" for name in APPLIANCES), "battery_share")
_RATINGS = ("transformer_kva", "measured_peak_kva")
_OF_A_SUBSTATION = (*_RATINGS, "no_load_voltage_v", *_SHARES)
_UNITS = dict.fromkeys(_RATINGS, "kva") | {"no_load_voltage_v": "v", "line_rating_a": "a"}
_UNITS |= dict.fromkeys(_SHARES, "%")
_LAYOUT = TableLayout(
    "feeders",
    ("feeder", "substation", "transformer", *_UNITS, "customers"),
    _UNITS,
    ignored=("note", "notes", "comment", "comments"),
    stems=("kva", "peak", "peakkva", "measuredpeak", "pv", "ev", "heatpump", "battery"),
)


@dataclass(frozen=True)
class Listed:
    """One model file.

    Attributes:
        name: As much of its path as tells it from the others.
        shares: Today's, by transformer and then by driver. "" stands for the whole model.
        transformers: Those that the table names.
        doubts: Values of the table that may be in the wrong unit.
    """

    path: Path
    name: str
    settings: FeederSettings
    shares: dict[str, dict[str, float]]
    transformers: tuple[str, ...]
    substation: str
    doubts: tuple[str, ...]


class _Cell(NamedTuple):
    value: Any
    place: str
    is_exact: bool


_Cells = dict[tuple[str, str], _Cell]
"""By transformer, or "" for the whole model, and column."""


def list_feeders(study: FleetStudy, workspace: Workspace) -> list[Listed]:
    """Each file once, in the study's order. One that is missing is a fault of its own, later."""
    paths = list(dict.fromkeys(path for given in study.fleet.feeders for path in _files(given)))
    cells: dict[Path, _Cells] = {path: {} for path in paths}
    if table := study.fleet.table:
        rows, notes = read_table(table, _LAYOUT)
        workspace.warn(notes)
        finder = _Finder(paths, table.parent)
        for row in rows:
            found, is_exact = finder.find(row)
            for key, value in _values(row, study, table.parent):
                for path in found:
                    _put(cells[path], key, _Cell(value, row.place, is_exact))
        _share_in_substations(list(cells.values()))
        if unlisted := sum(not own for own in cells.values()):
            notice = f"There are no values in {table.name} for {unlisted:,} of the models."
            workspace.notify([notice], Topic.DECISIVE)
    bare = study.without_files()
    known = set(unit_warnings(study))
    return [
        _listed(path, name, cells[path], study.feeder, bare, known)
        for path, name in zip(paths, short_names(paths), strict=True)
    ]


def short_names(paths: Sequence[PurePath]) -> list[str]:
    """Each file's name. Files of one name, such as Master.dss, go by the folders that differ."""
    alike, folder = defaultdict(list), dict[PurePath, PurePath]()
    for path in paths:
        alike[path.name].append(path.parent.parts)
    shared = {
        name: len(list(takewhile(lambda each: len(set(each)) == 1, zip(*folders, strict=False))))
        for name, folders in alike.items()
    }
    for path in paths:
        is_plain = path.stem.lower() == "master" and len(alike[path.name]) == 1
        folder[path] = PurePath(*path.parent.parts[-1 if is_plain else shared[path.name] :])
    taken = Counter(folder.values()) + Counter(PurePath(path.name) for path in paths)
    return [
        (own if own.parts and taken[own] == 1 else own / path.name).as_posix()
        for path, own in folder.items()
    ]


def _files(given: Path) -> list[Path]:
    found = [given] if str(given).startswith(BUILTIN) else [one for _, one in named_files(given)]
    if found == [given] and not given.exists() and glob.has_magic(_missing_part(given)):
        raise StudyError(
            f"fleet.feeders: no file matches {given}. Paths in a study are relative to the study "
            "file."
        )
    return found


def _missing_part(path: Path) -> str:
    return str(path.relative_to(next(folder for folder in path.parents if folder.is_dir())))


class _Finder:
    """Finds the files that a row means: by their path, the end of it, or a pattern."""

    def __init__(self, paths: Sequence[Path], folder: Path) -> None:
        self._paths, self._folder, self._by_end = set(paths), folder, defaultdict[str, set](set)
        for path in paths:
            parts = path.as_posix().casefold().split("/")
            for whole in (parts, parts[:-1], [*parts[:-1], path.stem.casefold()]):
                for start in range(len(whole)):
                    self._by_end["/".join(whole[start:])].add(path)

    def find(self, row: Row) -> tuple[set[Path], bool]:
        """The files, and whether the row names one outright."""
        cell = unguarded(row.cells.get("feeder", ""))
        if cell.lower() in BLANK:
            raise StudyError(f"{row.place}: the row names no feeder.")
        beside, end = _beside(self._folder, cell), cell.replace("\\", "/").casefold().rstrip("/")
        found = {beside} & self._paths or self._by_end.get(end, set())
        if len(found) > 1:
            raise StudyError(
                f"{row.place}: {cell!r} fits {len(found):,} feeders. Give more of its path, or a "
                f"pattern such as {cell}* if the row is for them all."
            )
        if found:
            return found, True
        if glob.has_magic(end):
            ends = fnmatch.filter(self._by_end, end)
            found = set().union(*(self._by_end[one] for one in ends))
        # One table may serve studies of different parts of a fleet.
        if not found and not any(path.exists() for _, path in named_files(beside)):
            raise StudyError(
                f"{row.place}: {cell!r} is none of fleet.feeders. Give its path, or the end of it."
            )
        return found, False


def _beside(folder: Path, cell: str) -> Path:
    try:
        return (folder / portable_path(cell)).resolve()
    except (OSError, RuntimeError, ValueError):
        raise StudyError(f"fleet.table: {cell[:80]!r} is no path.") from None


def _values(row: Row, study: FleetStudy, folder: Path) -> Iterator[tuple[tuple[str, str], Any]]:
    texts = {k: unguarded(v) for k, v in row.cells.items() if v.lower() not in BLANK}
    values: dict[str, Any] = dict(row.numbers)
    values |= {"substation": texts["substation"]} if "substation" in texts else {}
    values |= {"customers": _beside(folder, texts["customers"])} if "customers" in texts else {}
    transformer = texts.get("transformer", "").lower()
    for column, value in values.items():
        if transformer and column not in (*_RATINGS, *_SHARES):
            raise StudyError(
                f"{row.place}: {column} is for a whole model. Give it in a row with no transformer."
            )
        if column in _SHARES:
            _check_share(row.place, column, value, study)
        elif value == 0:
            raise StudyError(f"{row.place}: {column} is 0. Leave it empty if it is not known.")
        yield (transformer, column), value


def _check_share(place: str, column: str, share: float, study: FleetStudy) -> None:
    if share > 1:
        raise StudyError(f"{place}: {column} is a share, at most 1. Write 0.2 or 20%.")
    driver = getattr(study.uncertainty, column)
    if share and column != "pv_share" and not (driver.start or driver.drift):
        raise StudyError(
            f"{place}: the row gives {column}, but the study's homes never have any. Give "
            f"uncertainty.{column} a start or a drift."
        )


def _put(cells: _Cells, key: tuple[str, str], new: _Cell) -> None:
    """A row that names a feeder overrides a pattern."""
    old = cells.setdefault(key, new)
    if old.is_exact == new.is_exact and old.value != new.value:
        raise StudyError(f"{new.place}: {key[1]} is not the same as at {old.place}. Keep one.")
    if new.is_exact:
        cells[key] = new


def _share_in_substations(each: Sequence[_Cells]) -> None:
    """What one row says of a substation's transformer or homes holds for all of its feeders."""
    agreed = defaultdict[str, _Cells](dict)
    members = [(own["", "substation"].value, own) for own in each if ("", "substation") in own]
    for name, own in members:
        for key, cell in own.items():
            if key[1] in _OF_A_SUBSTATION:
                first = agreed[name.casefold()].setdefault(key, cell)
                if first.value != cell.value:
                    raise StudyError(
                        f"{cell.place}: {key[1]} is for the whole of substation {name}, and is not "
                        f"the same as at {first.place}. Give it once."
                    )
    for name, own in members:
        own |= agreed[name.casefold()]


def _listed(
    path: Path, name: str, cells: _Cells, given: FeederSettings, bare: FleetStudy, known: set[str]
) -> Listed:
    keys: dict[str, Any] = {}
    shares = defaultdict[str, dict[str, float]](dict)
    for (transformer, column), cell in sorted(cells.items()):
        if column in _SHARES:
            shares[transformer][column] = cell.value
        elif not transformer:
            keys[column] = cell.value
        elif isinstance(others := keys.get(column, getattr(given, column)) or {}, dict):
            others = {one: kva for one, kva in others.items() if one.lower() != transformer}
            keys[column] = others | {transformer: cell.value}
        else:
            raise StudyError(
                f"{cell.place}: {column} is also given for the whole of {name}. Give it either for "
                "the whole model or by transformer."
            )
    substation = keys.pop("substation", "")
    settings = given.model_copy(update=keys)
    doubts = unit_warnings(bare.model_copy(update={"feeder": settings})) if keys else []
    named = tuple(dict.fromkeys(transformer for transformer, _ in cells if transformer))
    own = tuple(doubt.removeprefix("feeder.") for doubt in doubts if doubt not in known)
    return Listed(path, name, settings, dict(shares), named, substation, own)
