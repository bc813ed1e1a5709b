"""A plan's sampled days against whole years, or against OpenDSS on the user's own changed model.

    python benchmarks/sampled_days.py RUN [--draws 2] [--opendss]

RUN is a finished run of the main study under a planning preset. Its first draws are solved again.
With --opendss, today's years are solved on the model as it was, and on the model followed by the
run's `works.dss`, each read afresh and solved in OpenDSS.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import hem
import networks
import pfa_models
from pipeline import open_run
from pipeline.planning.measures import MEASURES
from pipeline.planning.sampling import plan_cases, plan_futures, solve_cases
from pipeline.planning.solving import Judging
from pipeline.planning.starting import owned_appliances
from pipeline.running.run import open_runner
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import study_population
from pipeline.stages.inputs import study_feeder
from pipeline.stages.measured_peak import Scaling
from pipeline.workspace import Workspace

SHOWN = [name for name, measure in MEASURES.items() if measure.label]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--opendss", action="store_true")
    arguments = parser.parse_args()
    run = open_run(arguments.run)
    study = run.study
    with open_runner(study) as runner:
        workspace = Workspace(runner)
        feeder = study_feeder(study.feeder, workspace)
        population = study_population(study, feeder, workspace, owned_appliances(study))
        given = (study.uncertainty.pv_share.start, study.inverters, study.fitting_seed)
        population = Scaling(study.feeder, feeder, *given).match(population, workspace)
    trained = run.folder / "pfa.safetensors"
    policy = pfa_models.load_pfa(trained) if trained.exists() else hem.SelfConsumption()
    equipment = Equipment(policy, study.tariff, study.battery.range, study.households.timezone)
    draws = plan_cases(study, plan_futures(study, study.valuation.paths))[: arguments.draws]
    judging = Judging(study.limits, study.thermal, study.dispatch, False)

    def means(engine: networks.Engine, judging: Judging, bands: slice) -> np.ndarray:
        """Shape (arrangement, measure)."""
        values = [
            solve_cases(engine, population, equipment, ((),), draw.number, points, None, judging)
            for draw in draws
            for points in [tuple(of_year[bands] for of_year in draw.points)]
        ]
        weight = np.concatenate([draw.weight[:, bands].ravel() for draw in draws])
        found = np.average(np.concatenate([one["values"] for one in values]), 0, weight)
        return found[:, 0, [list(MEASURES).index(name) for name in SHOWN]]

    if arguments.opendss:
        with tempfile.TemporaryDirectory() as folder:
            both = Path(folder, "after.dss")
            script = (run.folder / "works.dss").read_text("utf-8")
            both.write_text(f'redirect "{study.feeder.path}"\n{script}', "utf-8")
            replaced = (run.tables["works"]["remedy"] == "transformer").any()
            keys = {key: getattr(study.feeder, key) for key in networks.FeederSettings.model_fields}
            keys |= {"transformer_kva": None} if replaced else {}
            after = networks.read_feeder(both, networks.FeederSettings(**keys))
        reported, table = run.tables["measures"].set_index("measure"), pd.DataFrame(index=SHOWN)
        for column, model in (("today", feeder), ("after_works", after)):
            engine = networks.make_engine("opendss", model, study.inverters)
            table[f"{column}, reported"] = reported[column]
            table[f"{column}, OpenDSS"] = means(engine, replace(judging, dispatch=None), slice(1))[
                0
            ]
        print(run.summary["decision"]["works"])
    else:
        engine = networks.make_engine("batch", feeder, study.inverters)
        sampled, whole = (
            means(engine, replace(judging, whole_years=w), slice(None)) for w in (False, True)
        )
        columns = {"whole years": whole[0], "sampled days": sampled[0]}
        columns |= {"whole, contract": whole[1], "sampled, contract": sampled[1]}
        table = pd.DataFrame(columns, SHOWN)
    print(table.astype(float).round(2).to_string())


if __name__ == "__main__":
    main()
