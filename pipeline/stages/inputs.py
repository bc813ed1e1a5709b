"""A study's feeder, engine and household model, each read once in a run."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np

import networks
import profiles
from dask_config import Shared, Task, fingerprint
from pipeline.errors import StudyError
from pipeline.stages.feeder_notices import feeder_notices
from pipeline.study_file.reading import BUILTIN, named_files
from pipeline.study_file.sections import EUROPEAN_LV, FeederSection, HouseholdsSection
from pipeline.study_file.study import random_stream
from pipeline.workspace import Topic, Workspace

MOST_HOMES = 100_000
_LIKE_OURS_V = (215, 260)


def study_feeder(section: FeederSection, workspace: Workspace) -> networks.Feeder:
    """The study's feeder. Its assumptions and problems join the run's notices."""
    feeder = workspace.input("feeder", _read_feeder, section)
    for notice, topic in feeder_notices(feeder).items():
        workspace.notify([notice], topic)
    workspace.warn(workspace.input("feeder", audit_reading, section.path, section, feeder))
    return feeder


def shared_engine(
    name: str, feeder: networks.Feeder, inverters: networks.InverterSettings | None = None
) -> Shared:
    """An engine for tasks to share. A feeder with no homes, or that it cannot solve, is refused."""
    feeder.require_homes()
    if len(feeder.homes) > MOST_HOMES:
        raise StudyError(
            f"The feeder {feeder.name} has {len(feeder.homes):,} homes, and a study takes at most "
            f"{MOST_HOMES:,}. Study it in parts."
        )
    engine = networks.make_engine(name, feeder, inverters)
    return Shared(fingerprint("engine", name, feeder, inverters), lambda: engine)


def study_households(
    section: HouseholdsSection, seed: int, workspace: Workspace
) -> profiles.HouseholdModel:
    """The household model that the study names, or one fitted to its meter files."""
    model = workspace.input("households", _read_households, section, seed, workspace)
    if not section.meters and not section.model:
        workspace.notify(
            [
                "The study names no homes, so they are Sydney's, with air conditioning and about "
                "three times the peak of London's. Set households.model or households.meters."
            ],
            Topic.DECISIVE,
        )
    if section.mean_pv_kw != "as-metered":
        workspace.notify(
            [f"PV systems are scaled to a mean size of {section.mean_pv_kw:g} kW."], Topic.HOMES
        )
    if model.credit:
        workspace.notify([f"The household model was fitted to: {model.credit}."], Topic.HOMES)
    weather = workspace.input("households", profiles.HouseholdModel.describe_weather, model)
    workspace.notify(model.notices + weather, Topic.HOMES)
    if not section.shared_weather:
        workspace.notify(
            ["Each home has its own weather, which understates their joint peaks."], Topic.DECISIVE
        )
    if section.timezone and model.timezone not in (None, section.timezone):
        workspace.warn(
            [
                f"The homes may not suit this study. They were metered in {model.timezone}, and "
                f"keep its seasons, but households.timezone is {section.timezone}. Set "
                "households.model or households.meters."
            ]
        )
    return model


def has_builtin_homes(section: HouseholdsSection) -> bool:
    """Whether the household model is one of ours."""
    return not section.meters and str(section.model or BUILTIN).startswith(BUILTIN)


def check_homes_suit(
    model: profiles.HouseholdModel, feeder: networks.Feeder, workspace: Workspace
) -> None:
    """Warn of built-in homes, which are from countries at 50 Hz, on a feeder at 60 Hz."""
    if abs(feeder.frequency_hz - 50) > 1:
        city, legs = str(model.timezone).rpartition("/")[2], feeder.loads.legs
        doubt = (
            f"The homes may not suit this feeder. They are {city}'s, where the supply is at 50 Hz, "
            f"and its model is at {feeder.frequency_hz:g} Hz. If that is not just OpenDSS's "
            "default, give local meter files in households.meters."
        )
        # Many models of 230 V feeders never set their frequency.
        to_earth_v = np.abs(feeder.nodes.no_load_v[legs.plus[legs.first[feeder.homes]]])
        is_like_ours = (to_earth_v > _LIKE_OURS_V[0]) & (to_earth_v < _LIKE_OURS_V[1])
        if is_like_ours.all():
            workspace.notify([doubt], Topic.HOMES)
        else:
            workspace.warn([doubt])


def _read_feeder(section: FeederSection) -> networks.Feeder:
    keys = networks.FeederSettings.model_fields
    settings = networks.FeederSettings(**{key: getattr(section, key) for key in keys})
    if str(section.path) == EUROPEAN_LV:
        return networks.european_lv_feeder(settings)
    if str(section.path).startswith(BUILTIN):
        raise StudyError(f"feeder.path: {section.path} is not built in. Try {EUROPEAN_LV}.")
    return networks.read_feeder(section.path, settings)


def audit_reading(
    path: Path, settings: networks.FeederSettings, feeder: networks.Feeder
) -> tuple[str, ...]:
    """Warnings if the model was misread. What the study changes in it is first put back."""
    unchanged = settings.model_copy(update={"strengthen": 1.0, "no_load_voltage_v": None})
    if unchanged != settings and feeder.pandapower_json is None:
        feeder = networks.read_feeder(path, unchanged)
    return networks.audit_reading(feeder, path)


def _read_households(
    section: HouseholdsSection, seed: int, workspace: Workspace
) -> profiles.HouseholdModel:
    if not section.meters:
        model = profiles.load_households(section.model or f"{BUILTIN}sydney")
        return model.warmed(section.warming_c)
    keys = profiles.MeterOptions.model_fields
    options = profiles.MeterOptions(**{key: getattr(section, key) for key in keys})
    files, weather = (
        tuple(path for _, path in named_files(paths)) for paths in (section.meters, section.weather)
    )
    names = tuple(path.name for path in files + weather)
    task = Task(_fit, files, names, options, weather, section.site, seed)
    fitted = workspace.runner.once("Fitting households", task)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "households.safetensors")
        fitted["model"].tofile(path)
        return profiles.load_households(path).warmed(section.warming_c)


def _fit(
    files: tuple[Path, ...],
    _names: tuple[str, ...],
    options: profiles.MeterOptions,
    weather: tuple[Path, ...],
    site: tuple[float, float] | None,
    seed: int,
) -> dict[str, np.ndarray]:
    """A file's name can name a home, so the names are arguments too, for the cache's sake."""
    reading = profiles.read_meters(files, options)
    record, rng = profiles.read_weather(weather) if weather else None, random_stream(seed, "fit")
    model = profiles.fit_households(reading.traces, rng, weather=record, site=site)
    model = dataclasses.replace(model, notices=(*reading.notices, *model.notices))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "households.safetensors")
        model.save(path)
        return {"model": np.fromfile(path, np.uint8)}
