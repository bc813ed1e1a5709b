"""Scale the homes' demand to the peak that the planner has measured, or say when it looks wrong."""

import difflib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

import networks
import profiles
from dask_config import Shared, Task, share
from pipeline.arrays import Floats, Ints
from pipeline.errors import StudyError
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import Population, Year
from pipeline.stages.inputs import shared_engine
from pipeline.study_file.study import random_stream
from pipeline.workspace import Topic, Workspace

KEY = "feeder.measured_peak_kva"

_FACTORS = np.array([0.75, 1.0, 1 / 0.75])
_WEATHER_YEARS, _LEAST_TRACES = 6, 96
_FIRST_DRAW = 10**9  # Beyond any that a study takes, even when its two seeds are equal.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_HOME_YEARS = 8, 128, 250_000
_STANDARD_ERROR = 0.008
_MOST_ROUNDS = 20
_LIKELY_SCALE, _POSSIBLE_SCALE = 5, 30
_HIGHEST_STEPS = 8
_FAR_FROM_MODEL, _LIKELY_LOADING = 2.0, (0.1, 1.5)
_SAMPLE_HOMES = 64


@dataclass(frozen=True, eq=False)
class Readings:
    """The measured peaks. Shapes are (reading,) unless given.

    Attributes:
        places: Where each was measured, for messages.
        transformers: Each one's index; None for one reading of the whole feeder, at its source.
        of_home: The reading that each home is behind, or −1, shape (home,).
    """

    places: tuple[str, ...]
    kva: Floats
    transformers: Ints | None
    of_home: Ints

    def spread(self, values: Floats) -> Floats:
        """A value for each home: its reading's, or else the mean of the other homes'."""
        is_behind = self.of_home >= 0
        return np.where(is_behind, values[self.of_home], values[self.of_home[is_behind]].mean())


def place_readings(measured: float | dict[str, float], feeder: networks.Feeder) -> Readings:
    """Find the homes behind each reading. Refuses readings that cannot be matched separately."""
    names, feeds = feeder.transformers.names, _homes_fed(feeder)
    if not isinstance(measured, dict):
        everyone, kva = np.zeros(len(feeder.homes), np.intp), np.array([measured], dtype=float)
        feeding = [at for at, homes in feeds.items() if len(homes) == len(everyone)]
        if not feeding:
            return Readings(("the feeder",), kva, None, everyone)
        return Readings((f"transformer {names[feeding[0]]}",), kva, np.array(feeding[:1]), everyone)
    of_home, chosen = np.full(len(feeder.homes), -1), list[int]()
    for name in measured:
        if name.lower() not in names:
            close = difflib.get_close_matches(name.lower(), names, 1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise StudyError(f"{KEY} names {name!r}, which is no transformer of the feeder.{hint}")
        at = names.index(name.lower())
        if at not in feeds:
            raise StudyError(f"{KEY}: {name} feeds no home, so it has no demand to scale.")
        if (other := of_home[feeds[at]].max()) >= 0:
            raise StudyError(
                f"{KEY}: {names[chosen[other]]} and {name} feed the same homes. Give one of them."
            )
        of_home[feeds[at]] = len(chosen)
        chosen.append(at)
    places = tuple(f"transformer {names[at]}" for at in chosen)
    return Readings(places, np.array(list(measured.values()), float), np.array(chosen), of_home)


def _homes_fed(feeder: networks.Feeder) -> dict[int, list[int]]:
    """The homes behind each counted transformer that has any, those nearest to homes first."""
    supplying: dict[int, list[int]] = {}
    for at in np.flatnonzero(feeder.transformers.is_counted).tolist():
        supplying.setdefault(int(feeder.transformers.buses[at, 1]), []).append(at)
    parent, above = feeder.buses.parent.tolist(), {-1: list[int]()}
    feeds: dict[int, list[int]] = {}
    for home, bus in enumerate(feeder.loads.bus[feeder.homes].tolist()):
        way = [bus]
        while way[-1] not in above:
            way.append(parent[way[-1]])
        for step in reversed(way[:-1]):
            above[step] = supplying.get(step, []) + above[parent[step]]
        for at in above[bus]:
            feeds.setdefault(at, []).append(home)
    return feeds


@dataclass(frozen=True, eq=False)
class Scaling:
    """The search for the scale at which today's median yearly peak is the measured one.

    Attributes:
        pv_share: Of homes, today.
        seed: For the search's own draws. It is not the study's, whose errors would not count it.
    """

    settings: networks.FeederSettings
    feeder: networks.Feeder
    pv_share: float
    inverters: networks.InverterSettings | None = None
    seed: int = 1

    def match(
        self, population: Population, workspace: Workspace, equipment: Shared | None = None
    ) -> Population:
        """The population with its demand scaled, if a peak was measured.

        Args:
            equipment: Runs today's batteries. A policy is trained on scaled homes, so those with
                batteries are matched without it first, and again with it.
        """
        has_batteries = population.today.battery_kwh.any()
        if not self.settings.measured_peak_kva or (equipment and not has_batteries):
            return population
        readings = place_readings(self.settings.measured_peak_kva, self.feeder)
        with workspace.stage("measured_peak"):
            for imports_only in (False, True):
                scale, error, stuck = self._search(
                    population, readings, equipment, imports_only, workspace
                )
                if stuck is None:
                    break
        if stuck is not None:
            raise StudyError(
                f"{KEY}: no scale of the homes' demand gives {readings.places[stuck]} a peak of "
                f"{readings.kva[stuck]:,g} kVA. Check that it is in kVA, that the homes are "
                "counted rightly, and that the loads that are not homes draw less than that."
            )
        if equipment or not has_batteries:
            workspace.notify(_notices(readings, scale, error, imports_only), Topic.HOMES)
            if scale.max() > _LIKELY_SCALE or scale.min() < 1 / _LIKELY_SCALE:
                doubt = f"The scale that matches {KEY} is far from 1."
                workspace.warn([f"{doubt} Check that it is in kVA, and count the homes."])
        return population.scaled(readings.spread(scale))

    def _search(
        self,
        population: Population,
        readings: Readings,
        equipment: Shared | None,
        imports_only: bool,
        workspace: Workspace,
    ) -> tuple[Floats, float, int | None]:
        """The scales, the largest standard error of a peak, and a reading that none can match."""
        name = "opendss" if "batch" in self.feeder.refusals else "batch"
        engine, placed = shared_engine(name, self.feeder, self.inverters), share(readings)
        population = replace(population, seed=self.seed, weather_years=_WEATHER_YEARS)
        pv_homes = round(self.pv_share * population.homes)
        scale, draws = np.ones(len(readings.kva)), 1
        for _ in range(_MOST_ROUNDS):
            scaled = population.scaled(readings.spread(scale))
            given = (engine, share(scaled), equipment, placed, pv_homes, imports_only)
            tasks = [Task(_peaks, *given, _FIRST_DRAW + number) for number in range(draws)]
            results = workspace.runner.run("Matching the measured peak", tasks)
            kva = np.array([result["kva"] for result in results])
            medians = np.median(kva, axis=(0, 1)).T
            factor = np.array(list(map(_factor, medians, readings.kva)))
            strays = np.abs(np.log(scale * np.nan_to_num(factor, nan=1e-9)))
            if strays.max() > np.log(_POSSIBLE_SCALE):
                break
            if draws == 1 or np.any((factor < _FACTORS[0]) | (factor > _FACTORS[-1])):
                is_near = np.all((factor >= _FACTORS[0]) & (factor <= _FACTORS[-1]))
                scale, draws = scale * factor, _LEAST_DRAWS if is_near else draws
                continue
            error = _median_error(kva[:, :, 1]).max()
            most = _MOST_HOME_YEARS // (_WEATHER_YEARS * max(scaled.traces, _LEAST_TRACES))
            wanted = int(min(draws * (error / _STANDARD_ERROR) ** 2, 4 * draws, most, _MOST_DRAWS))
            if wanted <= draws:
                return scale * factor, float(error), None
            draws = max(wanted, draws + 2)
        return scale, np.nan, int((strays if strays.max() > 1 else abs(np.log(factor))).argmax())


def _factor(median_kva: Floats, measured_kva: float) -> float:
    """Where peaks at `_FACTORS` rise through the measured one. NaN if less demand will not help."""
    if median_kva[-1] <= measured_kva:
        return float(_FACTORS[-1] * measured_kva / max(median_kva[-1], 1e-9))
    if below := np.flatnonzero(median_kva <= measured_kva).tolist():
        around = slice(below[-1], below[-1] + 2)
        return float(np.interp(measured_kva, median_kva[around], _FACTORS[around]))
    # Short steps, since exports raise the peak again as demand falls.
    return float(_FACTORS[0] * 0.75) if median_kva[0] < median_kva[1] else np.nan


def _median_error(kva: Floats) -> Floats:
    """The median's relative standard error, by Woodruff's method, for (draw, year, reading)."""
    median = np.median(kva, axis=(0, 1))
    below_error = (kva < median).mean(axis=1).std(axis=0, ddof=1) / np.sqrt(len(kva))
    low, high = np.quantile(kva, [0.35, 0.65], axis=(0, 1))
    return below_error * (high - low) / 0.3 / median


def _peaks(
    engine: networks.Engine,
    population: Population,
    equipment: Equipment | None,
    readings: Readings,
    pv_homes: int,
    imports_only: bool,
    number: int,
) -> dict[str, np.ndarray]:
    """Today's yearly peaks in one draw, shape (year, factor, reading).

    A small feeder's peak is mostly the luck of its homes, so it is filled from several sets.
    """
    sets = -(-_LEAST_TRACES // population.traces)
    draw, rng = population.draw(number, sets), random_stream(population.seed, "peak", number)
    kva = []
    for year in range(len(draw.weather)):
        placements = []
        for _ in range(2 * sets):
            who = population.residents(int(rng.integers(_FIRST_DRAW, 2**62)))
            trace = who.trace + population.traces * rng.integers(sets, size=population.homes)
            has = (who.has_pv(pv_homes), who.has_battery_today[None])
            placements += [networks.Placement(trace, factor, *has) for factor in _FACTORS]
        pool = _pool(draw.year(year), equipment)
        if readings.transformers is None or imports_only:
            own_kva = _own_kva(engine.feeder, pool)
            kva += [_import_peaks(engine, pool, one, readings, own_kva) for one in placements]
        else:
            peaks = networks.yearly_peaks(engine, pool, placements)
            kva += list(peaks.transformer_kva[:, readings.transformers])
    return {"kva": np.reshape(kva, (-1, len(_FACTORS), len(readings.kva)))}


def _pool(year: Year, equipment: Equipment | None) -> networks.Pool:
    if equipment is None:
        return year.pool()
    return year.pool(equipment.at_levels(year, _FACTORS, 1.0, False), _FACTORS)


def _import_peaks(
    engine: networks.Engine,
    pool: networks.Pool,
    placement: networks.Placement,
    readings: Readings,
    own_kva: np.ndarray,
) -> Floats:
    """Each reading's peak while it imports, from the steps at which its homes draw most."""
    feeder, legs = engine.feeder, engine.feeder.loads.legs
    phase = feeder.nodes.number[legs.plus[legs.first[feeder.homes]]] % 3
    row, rows = 3 * (readings.of_home + 1) + phase, 3 * (len(readings.kva) + 1)

    def summed(has: np.ndarray, kw: np.ndarray) -> np.ndarray:
        return csr_array((has.astype(np.float32), (row, placement.trace)), (rows, len(kw))) @ kw

    phase_kw = summed(np.full(len(row), placement.demand_scale), pool.demand_kw)
    if pool.added_kw is not None:
        phase_kw += summed(np.ones(len(row)), pool.added_kw)
    phase_kw -= summed(placement.has_pv, pool.pv_kw)
    phase_kw += summed(placement.has_battery[0], pool.battery_kw[len(pool.battery_kw) // 2])
    total_kw = phase_kw[3:].reshape(-1, 3, pool.steps).sum(axis=1)
    ranked = np.vstack([phase_kw[3:], total_kw, total_kw + own_kva.real])
    steps = np.unique(np.argpartition(ranked, -_HIGHEST_STEPS)[:, -_HIGHEST_STEPS:])
    power = networks.placement_power(feeder, pool, placement, 0, steps)
    flow = engine.solve(power)
    if readings.transformers is not None:
        kva = networks.loadings(feeder, power, flow)[0]
        return np.where(flow.transformer_kw < 0, 0, kva)[readings.transformers].max(axis=1)
    assert power.kvar is not None
    drawn = (power.net_kw + 1j * power.kvar).sum(axis=0) + own_kva[steps]
    return np.abs(drawn + np.nan_to_num(flow.loss_kw))[drawn.real > 0].max(initial=0, keepdims=True)


def _own_kva(feeder: networks.Feeder, pool: networks.Pool) -> np.ndarray:
    """The kW + j kvar of all that is not a home, shape (step,)."""
    total, year = np.zeros(pool.steps, complex), np.arange(pool.steps) * pool.step_hours
    left_alone = feeder.left_alone(feeder.homes, has_sun=True)
    for table, which in zip((feeder.loads, feeder.generators), left_alone, strict=True):
        varies = (table.shape[which] >= 0) | np.isin(which, list(table.full_sun_kva))
        for chosen, hours in ((which[varies], year), (which[~varies], None)):
            kw, kvar = table.own_power(chosen, hours, pool.step_hours, pool.sun)
            total += kw.sum(axis=0) + 1j * kvar.sum(axis=0)
    return total


def _notices(readings: Readings, scale: Floats, error: float, imports_only: bool) -> list[str]:
    low, high = scale.min(), scale.max()
    if len(scale) == 1:
        by, peak = f"{low:.2f}", f"{readings.kva[0]:,g} kVA at {readings.places[0]}"
    else:
        by, peak = f"{low:.2f} to {high:.2f}", f"peak at each of {len(scale):,} transformers"
    notices = [
        f"The homes' demand is scaled by {by}, so that today's median yearly peak is the measured "
        f"{peak}, with a standard error of {error:.1%}. Appliances, and loads that are not "
        "homes, are not scaled."
    ]
    if readings.transformers is not None:
        notices.append(
            "A measured peak is taken as the worst winding's: on three phases, three times the "
            "kVA of the heaviest. The sum of uneven phases is less, and would understate demand."
        )
    if unmeasured := int(np.sum(readings.of_home < 0)):
        notices.append(
            f"The {unmeasured:,} homes with no measured peak take the others' mean scale."
        )
    if imports_only:
        notices.append(
            f"With the study's PV, today's export is above {KEY}, so that is matched to the peak "
            "of import. The feeder may have less PV today than the study assumes."
        )
    return notices


def plan_matching(
    settings: networks.FeederSettings, feeder: networks.Feeder, population: Population
) -> tuple[int, int]:
    """The traces that a scaled draw will have, and roughly the home-years that scaling takes."""
    if not settings.measured_peak_kva:
        return population.traces, 0
    of_home = place_readings(settings.measured_peak_kva, feeder).of_home
    traces = population.scaled(of_home.astype(float)).traces
    a_draw = _WEATHER_YEARS * max(traces, _LEAST_TRACES)
    return traces, max(min(4 * _LEAST_DRAWS * a_draw, _MOST_HOME_YEARS), _LEAST_DRAWS * a_draw)


def check_peak(
    settings: networks.FeederSettings,
    feeder: networks.Feeder,
    population: Population,
    workspace: Workspace,
) -> None:
    """Refuse readings that do not fit the feeder. With none, warn if the homes do not fit it."""
    if settings.measured_peak_kva:
        place_readings(settings.measured_peak_kva, feeder)
        return
    unscaled = f"The homes' demand is the household model's own. Set {KEY} if you know it."
    workspace.notify([unscaled], Topic.DECISIVE)
    sample_kw = _group_peaks_kw(population.model)

    def peak_kw(homes: int) -> float:
        return float(sample_kw[min(homes, _SAMPLE_HOMES) - 1] * max(homes / _SAMPLE_HOMES, 1))

    doubts, homes_kw = [], peak_kw(population.homes)
    model_kw = feeder.loads.kw[[*feeder.homes, *feeder.loads.replaced_by]].sum()
    if model_kw > 0 and not 1 / _FAR_FROM_MODEL < homes_kw / model_kw < _FAR_FROM_MODEL:
        doubts.append(
            f"the model gives the same customers {model_kw:,.0f} kW, which may be a placeholder"
        )
    transformers, (least, most) = feeder.transformers, _LIKELY_LOADING
    loading = {
        at: peak_kw(len(homes)) / population.power_factor / transformers.rating_kva[at]
        for at, homes in _homes_fed(feeder).items()
        if transformers.serves_homes[at]
    }
    if loading:
        busiest = max(loading, key=loading.__getitem__)
        has_others = len(feeder.left_alone(feeder.homes, has_sun=True)[0]) > 0
        if loading[busiest] > most or (loading[busiest] < least and not has_others):
            doubts.append(
                f"they would load transformer {transformers.names[busiest]} to "
                f"{loading[busiest]:.0%} of its {transformers.rating_kva[busiest]:,g} kVA"
            )
    if doubts:
        workspace.warn(
            [
                f"The homes may not suit this feeder. Together they peak at about {homes_kw:,.0f} "
                f"kW, but {', and '.join(doubts)}. Set {KEY} to scale them to a peak that you have "
                "measured."
            ]
        )


@lru_cache(maxsize=1)
def _group_peaks_kw(model: profiles.HouseholdModel) -> Floats:
    """The yearly peak of 1, 2, 3 and more homes with no PV, in a middling year."""
    rng = random_stream(0, "typical peak")
    homes = model.draw_homes(_SAMPLE_HOMES, rng)
    demand_kw = model.sample(homes, model.spanning_weather(1, rng)[0]).demand_kw
    turns = [np.roll(demand_kw, first, axis=0) for first in range(0, _SAMPLE_HOMES, 16)]
    return np.mean([kw.cumsum(axis=0).max(axis=1) for kw in turns], axis=0)
