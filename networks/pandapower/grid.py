"""A pandapower network made complete for unbalanced power flow.

Switches, taps and parallel circuits are folded in, and missing data takes typical values. Both the
translation to OpenDSS and the `pandapower` engine start from the result.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from networks.errors import FeederError, counted, listed
from networks.pandapower.tables import Tables, texts
from networks.pandapower.wiring import Wiring, positive, unique_names

Rows = list[dict[str, Any]]

_FORMAT = 1
_UNSUPPORTED = {
    "gen": "Replace each with an sgen, or with an ext_grid if it is the slack",
    "trafo3w": "Replace each with two-winding transformers",
    "impedance": "Replace each with a line",
    "ward": "Replace each with a load and a shunt",
    **dict.fromkeys(
        ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"),
        "Take them out of service",
    ),
}
_TYPICAL_SOURCE = {"s_sc_max_mva": 1000.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
_TYPICAL_CORE = {"mag0_percent": 10_000.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9}
# pandapower puts the core in series with a zigzag winding, whose zero sequence is in truth small.
_TYPICAL_YZN_CORE = _TYPICAL_CORE | {"mag0_percent": 100.0}
_ZERO_SEQUENCE_RATIO = 4.0  # Exact for the resistance of four equal cores.


@dataclass(frozen=True)
class Grid:
    """Rows under pandapower's column names, with buses given by name."""

    frequency_hz: float
    bus_kv: dict[str, float]
    sources: Rows
    lines: Rows
    transformers: Rows
    shunts: Rows

    def to_json(self) -> str:
        """The grid as text."""
        return json.dumps({"format": _FORMAT, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> "Grid":
        """The grid that `to_json` wrote."""
        return cls(**{key: value for key, value in json.loads(text).items() if key != "format"})


def complete(tables: Tables, wiring: Wiring, strengthen: float, assumptions: list[str]) -> Grid:
    """The network's linear part, strengthened. What was assumed is added to `assumptions`."""
    for table, mend in _UNSUPPORTED.items():
        if len(rows := tables.in_service(table)):
            raise FeederError(
                f"{tables.origin}: no engine can model {table} {listed(list(rows.index))} in an "
                f"unbalanced power flow.\n{mend}."
            )
    if len(tables.in_service("controller")):
        assumptions.append("The network's controllers are not run: taps stay at their tap_pos.")
    completer = _Completer(tables, wiring, strengthen, assumptions)
    parts = (completer.sources(), completer.lines(), completer.transformers(), completer.shunts())
    return Grid(tables.frequency_hz, wiring.kv, *(part.to_dict("records") for part in parts))


@dataclass(frozen=True)
class _Completer:
    tables: Tables
    wiring: Wiring
    strengthen: float
    assumptions: list[str]

    def _typical(
        self, table: str, rows: pd.DataFrame, typical: Mapping[str, Any], wording: str = ""
    ) -> dict[str, "pd.Series[float]"]:
        given = {column: self.tables.numbers(table, rows, column, np.nan) for column in typical}
        gaps = pd.DataFrame(given).isna()
        if missing := [column for column in typical if gaps[column].any()]:
            values = wording or ", ".join(f"{typical[column]:g}" for column in missing)
            self.assumptions.append(
                f"Typical values are assumed for {counted(gaps.any(axis=1).sum(), table)} with no "
                f"{', '.join(missing)}: {values}. They matter only where phases are unevenly "
                "loaded."
            )
        return {column: values.fillna(typical[column]) for column, values in given.items()}

    def sources(self) -> pd.DataFrame:
        rows = self.tables.in_service("ext_grid")
        bus = self.wiring.buses("ext_grid", rows, "bus")
        rows = rows[(bus != "") & ~bus.duplicated()]
        if not len(rows):
            raise FeederError(f"{self.tables.origin} has no ext_grid in service. Add one.")
        positive(self.tables, "ext_grid", rows, "s_sc_max_mva", 1.0)
        return pd.DataFrame(
            {
                "bus": bus[rows.index],
                "vm_pu": positive(self.tables, "ext_grid", rows, "vm_pu", 1.0),
                "va_degree": self.tables.numbers("ext_grid", rows, "va_degree", 0.0),
                **self._typical("ext_grid", rows, _TYPICAL_SOURCE),
            }
        )

    def lines(self) -> pd.DataFrame:
        tables, wiring = self.tables, self.wiring
        rows = tables.in_service("line")
        names = unique_names("line", rows)
        ends = pd.DataFrame(
            {end: wiring.buses("line", rows, end) for end in ("from_bus", "to_bus")}
        )
        rows = rows[(ends["from_bus"] != ends["to_bus"]) & ~rows.index.isin(wiring.shorts.index)]
        ends = ends.loc[rows.index].copy()
        for end, other in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
            for index in ends.index[ends[end] == ""]:  # It is still charged from the other end.
                ends.loc[index, end] = stub = f"open end#{index}"
                wiring.kv[stub] = wiring.kv[ends.loc[index, other]]
        r, x = (tables.numbers("line", rows, f"{part}_ohm_per_km") for part in "rx")
        c = tables.numbers("line", rows, "c_nf_per_km", 0.0)
        ratio = _ZERO_SEQUENCE_RATIO
        zero = self._typical(
            "line",
            rows,
            {"r0_ohm_per_km": ratio * r, "x0_ohm_per_km": ratio * x, "c0_nf_per_km": c},
            f"{ratio:g} times the positive-sequence impedance, and the same capacitance",
        )
        if tables.numbers("line", rows, "g_us_per_km", 0.0).any():
            self.assumptions.append("The lines' leakage, g_us_per_km, is left out.")
        parallel = positive(tables, "line", rows, "parallel", 1.0)
        rating_ka = tables.numbers("line", rows, "max_i_ka", 0.0)
        derating = positive(tables, "line", rows, "df", 1.0)
        return ends.assign(
            name=names[rows.index],
            std_type=texts(rows, "std_type").str.lower(),
            length_km=positive(tables, "line", rows, "length_km"),
            r_ohm_per_km=r / parallel / self.strengthen,
            x_ohm_per_km=x / parallel,
            c_nf_per_km=c * parallel,
            r0_ohm_per_km=zero["r0_ohm_per_km"] / parallel / self.strengthen,
            x0_ohm_per_km=zero["x0_ohm_per_km"] / parallel,
            c0_nf_per_km=zero["c0_nf_per_km"] * parallel,
            max_i_ka=rating_ka * parallel * derating,
            circuits=parallel,
            derating=derating,
        )

    def transformers(self) -> pd.DataFrame:
        tables = self.tables
        rows = tables.in_service("trafo")
        ends = pd.DataFrame(
            {end: self.wiring.buses("trafo", rows, end) for end in ("hv_bus", "lv_bus")}
        )
        names, rows = unique_names("trafo", rows), rows[(ends != "").all(axis=1)]
        vk = positive(tables, "trafo", rows, "vk_percent")
        vkr = tables.numbers("trafo", rows, "vkr_percent", 0.0)
        typical = {"vk0_percent": vk, "vkr0_percent": vkr}
        zero = self._typical("trafo", rows, typical, "the positive-sequence values")
        # pandapower reads zeros here as "not given".
        vk0, vkr0 = (zero[key].where(zero[key] != 0, typical[key]) for key in typical)
        if (wrong := (vkr > vk) | (vkr0 > vk0)).any():
            raise FeederError(
                f"{tables.origin}: trafo {rows.index[wrong][0]} has a vkr_percent or vkr0_percent "
                "above its vk_percent or vk0_percent, of which it is a part."
            )
        parallel = positive(tables, "trafo", rows, "parallel", 1.0)
        connections = self._connections(rows, names[rows.index])
        is_yzn = connections["vector_group"] == "Yzn"
        cores = self._typical("trafo", rows[~is_yzn], _TYPICAL_CORE)
        yzn_cores = self._typical("trafo", rows[is_yzn], _TYPICAL_YZN_CORE)
        return ends.loc[rows.index].assign(
            name=names[rows.index],
            sn_mva=positive(tables, "trafo", rows, "sn_mva") * parallel,
            df=positive(tables, "trafo", rows, "df", 1.0),
            vk_percent=vk / self.strengthen,
            vkr_percent=vkr / self.strengthen,
            vk0_percent=vk0 / self.strengthen,
            vkr0_percent=vkr0 / self.strengthen,
            pfe_kw=tables.numbers("trafo", rows, "pfe_kw", 0.0) * parallel,
            i0_percent=tables.numbers("trafo", rows, "i0_percent", 0.0),
            rn_ohm=tables.numbers("trafo", rows, "rn_ohm", 0.0),
            xn_ohm=tables.numbers("trafo", rows, "xn_ohm", 0.0),
            rated_hv_kv=positive(tables, "trafo", rows, "vn_hv_kv"),
            rated_lv_kv=positive(tables, "trafo", rows, "vn_lv_kv"),
            **self._tapped_kv(rows),
            **connections,
            **{key: values.add(yzn_cores[key], fill_value=0) for key, values in cores.items()},
        )

    def _tapped_kv(self, rows: pd.DataFrame) -> dict[str, "pd.Series[float]"]:
        tables = self.tables
        kv = {side: positive(tables, "trafo", rows, f"vn_{side}_kv") for side in ("hv", "lv")}
        for tap in ("tap", "tap2"):
            position, neutral, percent, degree, shifter, tabled = (
                tables.numbers("trafo", rows, f"{tap}_{column}", np.nan)
                for column in (
                    "pos",
                    "neutral",
                    "step_percent",
                    "step_degree",
                    "phase_shifter",
                    "dependency_table",
                )
            )
            steps, kind = (position - neutral).fillna(0), texts(rows, f"{tap}_changer_type")
            if f"{tap}_changer_type" in rows and (idle := (kind == "") & (steps != 0)).any():
                steps = steps.where(~idle, 0)
                self.assumptions.append(
                    f"As in pandapower, {tap}_pos of trafo {listed(list(rows.index[idle]))} has "
                    f"no effect, because it has no {tap}_changer_type."
                )
            shifts = (kind == "Ideal") | (shifter > 0) | (degree.fillna(0) != 0)
            if (special := (shifts & (steps != 0)) | (tabled > 0)).any():
                raise FeederError(
                    f"{tables.origin}: no engine can model the phase-shifting or tabulated tap of "
                    f"trafo {listed(list(rows.index[special]))}.\nGive it a plain ratio tap."
                )
            for side in kv:
                on_side = texts(rows, f"{tap}_side") == side
                kv[side] = kv[side] * (1 + on_side * steps * percent.fillna(0) / 100)
        return {f"vn_{side}_kv": values for side, values in kv.items()}

    def _connections(self, rows: pd.DataFrame, names: "pd.Series[str]") -> dict[str, Any]:
        given = texts(rows, "vector_group").str.lower().str.rstrip("0123456789")
        degrees = self.tables.numbers("trafo", rows, "shift_degree", 0.0) % 360
        in_phase = (given == "ynyn") & (degrees == 0)
        group = np.select([in_phase, given == "yzn"], ["YNyn", "Yzn"], "Dyn")
        if (other := (group == "Dyn") & (given != "dyn")).any():
            self.assumptions.append(
                "Taken as Dyn, for want of a vector_group that runpp_3ph can solve: "
                f"{listed(list(names[other]))}. That matters only where phases are unevenly loaded."
            )
        shift = (degrees // 60 * 60 + 30).where(~in_phase, 0.0)
        if (moved := (shift - degrees).abs() > 1e-6).any():
            self.assumptions.append(
                "A delta-wye winding shifts the phase by an odd multiple of 30°, so shift_degree "
                f"is rounded to one for {listed(list(names[moved]))}."
            )
        return {"vector_group": group, "shift_degree": shift}

    def shunts(self) -> pd.DataFrame:
        tables = self.tables
        rows = tables.in_service("shunt")
        bus = self.wiring.buses("shunt", rows, "bus")
        rows, bus = rows[bus != ""], bus[bus != ""]
        if tables.numbers("shunt", rows, "step_dependency_table", 0.0).any():
            raise FeederError(
                f"{tables.origin}: no engine can model a shunt's step table. Remove it."
            )
        bus_kv = bus.map(self.wiring.kv).astype(float)
        scale = (bus_kv / tables.numbers("shunt", rows, "vn_kv", bus_kv)) ** 2
        scale *= tables.numbers("shunt", rows, "step", 1.0)
        powers = {
            key: tables.numbers("shunt", rows, key, 0.0) * scale for key in ("p_mw", "q_mvar")
        }
        return pd.DataFrame({"bus": bus, **powers})[(powers["p_mw"] != 0) | (powers["q_mvar"] != 0)]
