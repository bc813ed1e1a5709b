"""How near today's median yearly peak is to `feeder.measured_peak_kva`, on fresh draws.

    python benchmarks/measured_peak.py FEEDER KVA [--pv-share 0.2] [--years 1200]

KVA is a number, or pairs such as tx1=80,tx2=45.
"""

import argparse
import tempfile
import time

import numpy as np

import networks
import profiles
from dask_config import Cache, ClusterSettings, Runner
from pipeline.stages.homes import Population, Today
from pipeline.stages.measured_peak import Scaling, place_readings
from pipeline.workspace import Workspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeder")
    parser.add_argument("kva")
    parser.add_argument("--pv-share", type=float, default=0.2)
    parser.add_argument("--years", type=int, default=1200)
    parser.add_argument("--fitting-seed", type=int, default=1)
    arguments = parser.parse_args()
    pairs = [pair.split("=") for pair in arguments.kva.split(",")]
    measured = {name: float(kva) for name, kva in pairs} if pairs[0][1:] else float(arguments.kva)
    settings = networks.FeederSettings(measured_peak_kva=measured)
    feeder = networks.read_feeder(arguments.feeder, settings)
    population = Population(profiles.builtin_households(), Today.of(feeder), 5.5, 0.95, 6, seed=7)
    scaling = Scaling(settings, feeder, arguments.pv_share, seed=arguments.fitting_seed)
    start = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as cache,
        Runner(ClusterSettings(workers=1), Cache(cache)) as runner,
    ):
        workspace = Workspace(runner)
        population = scaling.match(population, workspace)
    print(f"Matched in {time.perf_counter() - start:.0f} s on one worker.", *workspace.notices)

    engine, peaks = networks.make_engine("batch", feeder), []
    for number in range(arguments.years // 6):
        draw = population.draw(number)
        for year in range(6):
            who = population.residents(6 * number + year)
            has_pv = who.has_pv(round(arguments.pv_share * population.homes))
            placement = networks.Placement(who.trace, 1.0, has_pv, np.zeros((1, len(has_pv))))
            found = networks.yearly_peaks(engine, draw.year(year).pool(), [placement])
            peaks.append(found.transformer_kva[0])
    readings = place_readings(measured, feeder)
    medians = np.median(peaks, axis=0)[readings.transformers]
    for place, kva, median in zip(readings.places, readings.kva, medians, strict=True):
        print(f"{place}: {median:.1f} kVA in {len(peaks):,} fresh years, {median / kva - 1:+.1%}")


if __name__ == "__main__":
    main()
