"""Today's works as a run folder holds them: by name, audited, and as a changed model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import networks
from networks.works import changed_feeder, opendss_script, pandapower_file
from pipeline.planning import jobs
from pipeline.planning.explaining import WORKS_COLUMNS
from pipeline.planning.ladder import Ladder
from pipeline.planning.measures import Package, Sizes
from pipeline.planning.settings import PlanningStudy
from pipeline.study_file.presets import is_placeholder, preset_entries, preset_source
from pipeline.study_file.schema import as_table
from pipeline.study_file.template import toml_value


def order_table(works: Package, sizes: Sizes) -> pd.DataFrame:
    """The transformers' ratings in kVA, and the metres of line, before and after."""
    ordered, number = jobs.jobs_between((), works, sizes), list(sizes.rating_kva)
    rows = [
        ("transformer", number.index(work.asset) + 1, work.size - job.total, work.size)
        for job in ordered
        for work in job.works
        if work.remedy == "transformer"
    ]
    if length_m := sum(job.total for job in ordered if job.remedy == "line"):
        rows.append(("line", 0, 0.0, length_m))
    return pd.DataFrame(rows, columns=["asset", "number", "before", "after"])


def with_lines_named(works: pd.DataFrame, lines: pd.DataFrame, length_m: float) -> pd.DataFrame:
    """Where line is bought by the metre, share those metres out among the most loaded lines."""
    is_unnamed = (works["remedy"] == "line") & (works["asset"] == "")
    if not is_unnamed.any():
        return works
    ranked = lines[lines["length_m"] > 0].sort_values(
        "loading_without_batteries", ascending=False, kind="stable"
    )
    metres = np.diff(np.minimum(ranked["length_m"].cumsum(), length_m), prepend=0)
    per_m = works["cost"][is_unnamed].sum() / metres.sum()
    rows = [
        ("line", name, f"{part_m:,.4g} m, with a conductor of your choice", per_m * part_m)
        for name, part_m in zip(ranked["line"], metres, strict=True)
        if part_m > 0
    ]
    return pd.DataFrame([*works[~is_unnamed].values.tolist(), *rows], columns=WORKS_COLUMNS)


def with_strain(
    tables: Mapping[str, pd.DataFrame], ladder: Ladder, works: Package
) -> dict[str, pd.DataFrame]:
    """The `lines`, `homes` and `transformers`, today, after some works, and in the last year."""
    lines, homes, transformers = (tables[k].copy() for k in ("lines", "homes", "transformers"))
    views = {"today": 0, "after_works": ladder.packages.index(works), "last_year": -1}
    for name, view in views.items():
        found = {figure: values[view].astype(float) for figure, values in ladder.strain.items()}
        lines[f"loading_{name}"] = found["line_loading"]
        transformers[f"loading_{name}"] = found["transformer_loading"][transformers.index]
        homes[f"lowest_v_{name}"], homes[f"highest_v_{name}"] = (
            found["lowest_v"],
            found["highest_v"],
        )
        homes[f"outside_band_{name}"] = found["outside_band"].astype(int)
    return {"lines": lines, "homes": homes, "transformers": transformers}


def rating_doubts(works: pd.DataFrame, lines: pd.DataFrame) -> list[str]:
    """A warning if today's works replace lines whose ratings were only estimated."""
    replaced = lines[lines["line"].isin(works["asset"][works["remedy"] == "line"])]
    ratings_a = replaced["rating_a"][replaced["rating_source"] == "estimate"]
    if ratings_a.empty:
        return []
    return [
        "The lines to replace have no rating in the model. It was estimated from their resistance, "
        f"as {ratings_a.min():,.0f} A at the least. Check that before ordering, and give it in "
        "feeder.line_ratings."
    ]


def changed_model(
    study: PlanningStudy, feeder: networks.Feeder, works: Package
) -> dict[str, bytes]:
    """`works.dss` or `network.json`, by the format that the feeder came in, if anything changes."""
    named = [work for work in works if work.asset and work.remedy != "export-limit"]
    if feeder.pandapower_json is not None:
        return (
            {"network.json": pandapower_file(study.feeder.path, feeder, named).encode()}
            if named
            else {}
        )
    remarks = [f"Today's works on {feeder.name}. Run this after the model's own commands."]
    left_out = jobs.jobs_between(tuple(named), works, Sizes.of(feeder))
    remarks += [f"Not here: {words}." for words in jobs.summaries(left_out).values()]
    if study.feeder.strengthen != 1 or study.feeder.no_load_voltage_v:
        remarks.append("Not here: the study's feeder.strengthen and feeder.no_load_voltage_v.")
    return {"works.dss": opendss_script(feeder, named, remarks).encode()} if works else {}


def audit_works(engine: str, feeder: networks.Feeder, works: Package) -> float:
    """How far an engine's voltages are from OpenDSS's after the works, per unit. NaN for none."""
    if not works:
        return np.nan
    kw = np.random.default_rng(0).uniform(0, 3, (len(feeder.homes), 4)) * [1, 0.5, -0.5, -1]
    after = networks.make_engine(engine, changed_feeder(feeder, works))
    return networks.audit(after, networks.Power(kw)).voltage_pu


def preset_table(study: PlanningStudy) -> pd.DataFrame:
    """A row for each of the preset's values that the study keeps, with its source."""
    rows, table = [], as_table(study)
    for key, value in preset_entries(study.preset).items():
        used = table
        for part in key.split("."):
            used = used.get(part, {})
        if _holds(used, value):
            placeholder = is_placeholder(study.preset, key, value)
            rows.append((key, toml_value(value), preset_source(study.preset, key), placeholder))
    return pd.DataFrame(rows, columns=["key", "value", "source", "placeholder"]).astype(
        {"placeholder": bool}
    )


def _holds(used: object, given: object) -> bool:
    """Whether a value that has had its defaults filled in is the one that was given."""
    if isinstance(used, dict) and isinstance(given, dict):
        return all(_holds(used.get(key), value) for key, value in given.items())
    if isinstance(used, list) and isinstance(given, list):
        return len(used) == len(given) and all(map(_holds, used, given))
    return used == given
