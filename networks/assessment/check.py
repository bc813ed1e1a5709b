"""What a feeder holds, what was assumed, and what is wrong with it."""

import textwrap
from collections import Counter
from dataclasses import dataclass

import numpy as np

from networks.customers.census import ACCOUNT_OPENS
from networks.engines import ENGINE_NAMES, make_engine
from networks.errors import counted, listed
from networks.model.elements import GROUND
from networks.model.feeder import Feeder
from networks.model.flow import Flow, Power

_SAG_PU = 0.85
_LOPSIDED = 2 / 3
_FEW_HOMES = 12
_WIDTH = 100
_MOST_TRANSFORMERS = 12


@dataclass(frozen=True)
class FeederCheck:
    """A feeder in brief. Every field is plain data, so `dataclasses.asdict` gives JSON.

    Attributes:
        homes: Customers that are homes. One may be several of the model's `loads`, or part of one.
        homes_by_phase: Counts under "1", "2" and "3", and under such as "1+2+3" for several.
        transformers: Each one's `name`, `rating_kva`, `is_regulator`, `serves_homes` and
            `loading`: its worst winding's current over its rating at the model's own power, or
            None if there is no solution.
        ratings: For each source of line ratings, its `lines`, `length_m`, `least_a` and `most_a`.
        voltage_pu: The lowest and highest load voltage at the model's own power, over that at no
            load; None if there is no solution.
        engines: Those that can solve it.
        how_counted: How the number of homes was reached, a line for each reason.
    """

    name: str
    frequency_hz: float
    buses: int
    lines: int
    length_m: float
    is_radial: bool
    loads: int
    homes: int
    homes_by_phase: dict[str, int]
    generators: int
    dead_loads: tuple[str, ...]
    transformers: tuple[dict[str, str | float | bool | None], ...]
    ratings: dict[str, dict[str, float]]
    voltage_pu: tuple[float, float] | None
    engines: tuple[str, ...]
    assumptions: tuple[str, ...]
    problems: tuple[str, ...]
    how_counted: tuple[str, ...] = ()
    homes_with_pv: int = 0
    homes_with_battery: int = 0

    def describe(self) -> str:
        """The check as text for a terminal."""
        phases = ", ".join(
            f"{count:,} on phase {key}" for key, count in self.homes_by_phase.items()
        )
        rows = {
            "Homes": [
                f"{self.homes:,} from {counted(self.loads, 'load')}" + f": {phases}" * bool(phases),
                *self.how_counted,
            ],
            "Homes today": [
                f"{self.homes_with_pv:,} known to have PV, {self.homes_with_battery:,} a battery"
            ],
            "Generators": [f"{self.generators:,}"],
            "Lines": [
                f"{self.lines:,}, {self.length_m / 1000:,.2f} km in all, "
                + ("radial" if self.is_radial else "with loops")
            ],
            "Line ratings": [
                f"{source}: {counted(int(part['lines']), 'line')}, "
                f"{part['least_a']:,.0f} to {part['most_a']:,.0f} A"
                for source, part in self.ratings.items()
            ],
            "Transformers": self._transformer_rows(),
            "Own power": [
                "no solution"
                if self.voltage_pu is None
                else "the model's loads draw next to nothing, which is no fault in a study"
                if round(self.voltage_pu[0], 3) == round(self.voltage_pu[1], 3) == 1
                else "loads are at {:.3f} to {:.3f} of their no-load voltage".format(
                    *self.voltage_pu
                )
            ],
            "Engines": [", ".join(self.engines)],
        }
        text = [f"{self.name}: {self.buses:,} buses, {self.frequency_hz:g} Hz", ""]
        for title, entries in rows.items():
            for at, entry in enumerate(entries or ["none"]):
                first = f"{'' if at else title:<14}"
                text += textwrap.wrap(
                    entry, _WIDTH, initial_indent=first, subsequent_indent=" " * 16
                )
        for title, notes in (("Assumptions", self.assumptions), ("Problems", self.problems)):
            notes = tuple(note for note in notes if not note.startswith(ACCOUNT_OPENS))
            text += ["", title if notes else f"{title}: none"]
            text += [
                textwrap.fill(note, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
                for note in notes
            ]
        return "\n".join(text)

    def _transformer_rows(self) -> list[str]:
        if len(self.transformers) <= _MOST_TRANSFORMERS:
            return [
                f"{one['rating_kva']:,g} kVA, named {one['name']}"
                + ", a regulator" * bool(one["is_regulator"])
                + ("" if one["loading"] is None else f", {one['loading']:.0%} on its worst winding")
                for one in self.transformers
            ]
        sizes = Counter(float(one["rating_kva"] or 0) for one in self.transformers)
        return [
            f"{len(self.transformers):,} in all",
            *(f"{sizes[size]:,} of {size:,g} kVA" for size in sorted(sizes)),
        ]


def check_feeder(feeder: Feeder) -> FeederCheck:
    """Summarise a feeder, and solve it once at the model's own power to look for problems."""
    lines, transformers = feeder.lines, feeder.transformers
    by_phase = _homes_by_phase(feeder)
    nothing = Power(np.zeros((0, 1)), loads=np.zeros(0, dtype=np.intp))
    flow = make_engine("opendss", feeder).solve(nothing)
    voltage_pu, flow_problems = _judge_own_power(feeder, flow)
    loading = flow.worst_winding_kva[:, 0] / transformers.rating_kva
    sources, ratings = np.array(lines.rating_source), {}
    for source in sorted(set(lines.rating_source) - {"switch"}):
        rating_a = lines.rating_a[sources == source]
        ratings[source] = {
            "lines": len(rating_a),
            "length_m": float(lines.length_m[sources == source].sum()),
            "least_a": float(rating_a.min()),
            "most_a": float(rating_a.max()),
        }
    return FeederCheck(
        name=feeder.name,
        frequency_hz=feeder.frequency_hz,
        buses=len(feeder.buses),
        lines=len(lines),
        length_m=float(lines.length_m.sum()),
        is_radial=feeder.is_radial,
        loads=len(feeder.model_loads),
        homes=len(feeder.homes),
        homes_by_phase=by_phase,
        generators=len(feeder.generators),
        dead_loads=feeder.dead_loads,
        transformers=tuple(
            {
                "name": name,
                "rating_kva": float(transformers.rating_kva[index]),
                "is_regulator": bool(transformers.is_regulator[index]),
                "serves_homes": bool(transformers.serves_homes[index]),
                "loading": float(loading[index]) if flow.solved[0] else None,
            }
            for index, name in enumerate(transformers.names)
        ),
        ratings=ratings,
        voltage_pu=voltage_pu,
        engines=tuple(name for name in ENGINE_NAMES if name not in feeder.refusals),
        assumptions=feeder.assumptions,
        problems=(*feeder.problems, *_study_problems(feeder, by_phase), *flow_problems),
        how_counted=feeder.customers.account,
        homes_with_pv=len(feeder.customers.pv_kw),
        homes_with_battery=len(feeder.customers.battery_kwh),
    )


def _homes_by_phase(feeder: Feeder) -> dict[str, int]:
    legs, nodes = feeder.loads.legs, feeder.nodes
    phases: dict[int, set[int]] = {int(home): set() for home in feeder.homes}
    for load, *ends in zip(legs.load.tolist(), legs.plus, legs.minus, strict=True):
        for node in ends:
            if (
                load in phases
                and node != GROUND
                and abs(nodes.no_load_v[node]) > nodes.base_v[node] / 4
            ):
                phases[load].add(int(nodes.number[node]))
    counts = Counter("+".join(map(str, sorted(numbers))) for numbers in phases.values())
    return {key: counts[key] for key in sorted(counts, key=lambda key: (len(key), key))}


def _study_problems(feeder: Feeder, by_phase: dict[str, int]) -> list[str]:
    problems, homes = [], len(feeder.homes)
    if not homes:
        problems.append(
            "No load is taken as a home, so a study must say which are, in feeder.homes or "
            "feeder.customers."
        )
    for phase, count in by_phase.items():
        if (
            "+" not in phase
            and len(by_phase) > 1
            and homes >= _FEW_HOMES
            and count > _LOPSIDED * homes
        ):
            problems.append(
                f"{count:,} of the {homes:,} homes are on phase {phase}. Check the phases."
            )
    if "batch" in feeder.refusals:
        problems.append(
            "The batch engine refuses this feeder: " + " ".join(feeder.refusals["batch"].split())
        )
    return problems


def _judge_own_power(feeder: Feeder, flow: Flow) -> tuple[tuple[float, float] | None, list[str]]:
    loads, at = feeder.loads, "At the model's own power"
    if not flow.solved[0]:
        return None, [
            f"{at}, {loads.kw.sum():,.0f} kW in all, the power flow has no solution: the feeder "
            "cannot carry it. (OpenDSS alone hides this, by turning loads into impedances.) Check "
            "the loads' phases and the lines' lengths and units, or set feeder.strengthen."
        ]
    voltage_pu = (
        flow.voltage_v[:, 0] / np.abs(loads.legs.across(feeder.nodes.no_load_v))[loads.legs.first]
    )
    # A regulator's taps suit this load, and can leave the no-load voltage far above nominal.
    sag_pu = np.maximum(voltage_pu, flow.voltage_v[:, 0] / loads.nominal_v)
    problems, lowest = [], int(sag_pu.argmin())
    if sag_pu[lowest] < _SAG_PU:
        problems.append(
            f"{at}, load {loads.names[lowest]} sags to {flow.voltage_v[lowest, 0]:,.0f} V. Heavier "
            "steps may have no solution. Check the loads' phases and the lines' lengths and units."
        )
    for noun, names, over in (
        ("line", feeder.lines.names, flow.line_current_a[:, 0] > feeder.lines.rating_a),
        (
            "transformer",
            feeder.transformers.names,
            flow.worst_winding_kva[:, 0] > feeder.transformers.rating_kva,
        ),
    ):
        if overloaded := [names[index] for index in np.flatnonzero(over)]:
            problems.append(
                f"{at}, {counted(len(overloaded), noun)} overloaded: {listed(overloaded)}."
            )
    return (float(voltage_pu.min()), float(voltage_pu.max())), problems
