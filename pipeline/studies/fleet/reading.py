"""Read a fleet's models on the workers, cut up the large ones, and join substations."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import networks
from dask_config import Shared, fingerprint
from networks.fleets.circuits import Cutter, find_circuits
from networks.fleets.sending import SentModel, feeder_bytes, feeder_from_bytes, given_names
from networks.fleets.substations import join_feeders
from pipeline.errors import StudyError
from pipeline.stages.feeder_notices import feeder_notices
from pipeline.studies.fleet.listing import Listed, short_names
from pipeline.studies.fleet.members import (
    Arrays,
    Call,
    Member,
    Site,
    cause,
    faults_stay_local,
    packed,
    run_stage,
    succeeded,
    unpacked,
)
from pipeline.workspace import Topic, Workspace


def read_fleet(
    listed: Sequence[Listed], settings: networks.FeederSettings, workspace: Workspace
) -> list[Member]:
    """The fleet's rows, in the order of its files."""
    files = {Member(str(one.path), one.name): one for one in listed}
    calls = [(member, call) for member, one in files.items() if (call := _sent(member, one))]
    results = run_stage(workspace.runner, "Reading the models", _read, calls)
    rows = {member: [member] for member in files}
    unused, copies = dict.fromkeys(given_names(settings)), Counter[str]()
    for member, result, arrays in succeeded((member for member, _ in calls), results):
        about, one = unpacked(arrays["about"]), files[member]
        _fill(member, about, result, "feeder", one)
        for name in about["given_names"]:
            unused.pop(name, None)
        if unknown := [name for name in one.transformers if name not in about["transformers"]]:
            member.problem = f"fleet.table names a transformer {unknown[0]}, which the model lacks."
        elif about["circuits"] and not one.substation:
            rows[member] = list(_circuits(member, about["circuits"], result, arrays, one))
        elif len(about["transformers"]) > 1 and set(one.shares) - {""}:
            member.problem = (
                "fleet.table gives shares by transformer, but the model can only be studied whole."
            )
        elif len(about["transformers"]) == 1 and not one.substation:
            copies[str(about["transformers"])] += 1
    if unused and any(member.model for member in files):
        workspace.warn([f"No feeder has what feeder.{name} names." for name in unused])
    if alike := sum(count for count in copies.values() if count > 1):
        workspace.notify(
            [
                f"{alike:,} models have a transformer of the same name and rating as another's. "
                "Each is studied as that transformer's only load. Where they are copies of one, "
                "give them the same substation in fleet.table, so that their loads add up."
            ],
            Topic.DECISIVE,
        )
    rows |= _substations(files, workspace)
    return [row for own in rows.values() for row in own]


def _sent(member: Member, one: Listed) -> Call | None:
    """The files are read again when a task needs them, so that only a few are held at a time."""
    gather = partial(SentModel.of, one.path, one.settings.customers)
    try:
        key = fingerprint(gather())
    except networks.FeederError as error:
        member.problem = cause(error).replace(str(one.path), one.name)
        return None

    def load() -> SentModel:
        if fingerprint(sent := gather()) != key:
            raise StudyError(f"{one.path} changed while it was being read. Run the study again.")
        return sent

    return Shared(key, load), one.settings.model_copy(update={"customers": None})


@faults_stay_local
def _read(calls: list[Call]) -> Iterator[Arrays]:
    for sent, settings in calls:
        feeder, doubts = sent.read(settings)
        feeder.require_homes()
        arrays, circuits = {"feeder": _stored(feeder)}, list[dict[str, Any]]()
        if found := find_circuits(feeder):
            cutter, names = Cutter(feeder), feeder.loads.names
            place = {names[load]: home for home, load in enumerate(feeder.homes)}
        for at, circuit in enumerate(found):
            try:
                part = cutter.feeder(circuit)
            except networks.FeederError as error:
                circuits.append({"name": circuit.name, "problem": cause(error)})
                continue
            arrays[f"circuit{at}"] = _stored(part)
            arrays[f"homes{at}"] = np.array([place[part.loads.names[one]] for one in part.homes])
            circuits.append(_about(part, doubts) | {"name": circuit.name})
        known = {"circuits": circuits, "given_names": given_names(settings, feeder)}
        yield arrays | {"about": packed(_about(feeder, doubts) | known)}


def _stored(feeder: networks.Feeder) -> np.ndarray:
    return np.frombuffer(feeder_bytes(feeder), np.uint8)


def _about(feeder: networks.Feeder, doubts: Sequence[str] = ()) -> dict[str, Any]:
    transformers = feeder.transformers
    return {
        "digest": feeder.digest,
        "homes": len(feeder.homes),
        "transformers": dict(zip(transformers.names, transformers.rating_kva, strict=True)),
        "notices": feeder_notices(feeder),
        "warnings": doubts,
    }


def _fill(member: Member, about: dict[str, Any], result: Shared, name: str, one: Listed) -> None:
    def load() -> bytes:
        arrays: Any = result.load()
        return bytes(arrays[name])

    member.model, member.homes = Shared(about["digest"], load), about["homes"]
    member.note(about["notices"], [*one.doubts, *about["warnings"]])
    given = (one.shares.get(transformer, {}) for transformer in ("", *about["transformers"]))
    member.site = Site({key: share for shares in given for key, share in shares.items()})
    member.measured_kva = measured = one.settings.measured_peak_kva
    if isinstance(measured, dict):
        member.measured_kva = {
            key: kva for key, kva in measured.items() if key.lower() in about["transformers"]
        }


def _circuits(
    whole: Member, circuits: list[dict[str, Any]], result: Shared, arrays: Arrays, one: Listed
) -> Iterator[Member]:
    whole.site = Site(one.shares.get("", {}))
    for at, about in enumerate(circuits):
        member = Member(f"{whole.feeder}#{about['name']}", f"{whole.name}#{about['name']}")
        member.whole, member.problem = whole, about.get("problem", "")
        if not member.problem:
            _fill(member, about, result, f"circuit{at}", one)
            member.within, member.measured_kva = arrays[f"homes{at}"].copy(), None
        yield member


def _substations(files: dict[Member, Listed], workspace: Workspace) -> dict[Member, list[Member]]:
    """The rows that take the place of each substation's files."""
    groups, rows, calls = defaultdict(list), dict[Member, list[Member]](), []
    for member, one in files.items():
        if one.substation:
            groups[one.substation.casefold()].append(member)
    for parts in groups.values():
        listed = [files[part] for part in parts]
        joined = Member(" + ".join(part.feeder for part in parts), listed[0].substation)
        rows |= {part: [joined] * (part is parts[0]) for part in parts}
        if broken := next((part for part in parts if part.problem), None):
            joined.problem = f"{broken.name}: {broken.problem}"
            continue
        labels = short_names([one.path for one in listed])
        calls.append((joined, (joined.name, labels, *(part.model for part in parts))))
        for part in parts:
            joined.note({}, part.warnings)
    first = {own[0]: files[part] for part, own in rows.items() if own}
    results = run_stage(workspace.runner, "Joining substations", _join, calls)
    for joined, result, arrays in succeeded((member for member, _ in calls), results):
        _fill(joined, unpacked(arrays["about"]), result, "feeder", first[joined])
        if first[joined].settings.measured_peak_kva and not joined.measured_kva:
            joined.warnings.append("No measured peak names this substation's transformer.")
    return rows


@faults_stay_local
def _join(calls: list[Call]) -> Iterator[Arrays]:
    for name, labels, *models in calls:
        feeders = dict(zip(labels, map(feeder_from_bytes, models), strict=True))
        feeder = join_feeders(name, feeders) if len(feeders) > 1 else feeders[labels[0]]
        yield {"feeder": _stored(feeder), "about": packed(_about(feeder))}
