"""Write works into a copy of a pandapower file. As in reading one, nothing in it is run."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from networks.files import read_text
from networks.formats import EUROPEAN_LV
from networks.model.feeder import Feeder
from networks.pandapower.reader import european_lv_path
from networks.pandapower.tables import tables_of_json, texts
from networks.pandapower.wiring import unique_names
from networks.works.phases import own_generators, tees
from networks.works.supply import SOURCE
from networks.works.work import Work

_USUAL_TAP_PERCENT = 2.5
_ZERO_SEQUENCE_RATIO = 4.0  # of four equal cores


def pandapower_file(source: Path, feeder: Feeder, works: Sequence[Work]) -> str:
    """The JSON of the network that `feeder` was read from, after the works."""
    path = european_lv_path() if str(source) == EUROPEAN_LV else source.expanduser()
    network = _Network(path)
    for work in works:
        if work.remedy == "tap":
            _tap(network, work)
        elif (
            work.remedy == "transformer" and (row := network.find("trafo", work.asset)) is not None
        ):
            _transformer(network, row, feeder, work)
        elif work.remedy == "rebalance":
            _rebalance(network, feeder, work)
        elif work.cable:
            _line(network, work)
    return network.text()


class _Network:
    """The file's own JSON, with its tables changed cell by cell."""

    def __init__(self, path: Path) -> None:
        self.tables = tables_of_json(path)
        self._whole = self._entries = json.loads(read_text(path))
        if "_object" in self._whole:
            inner = self._whole["_object"]
            self._entries = self._whole["_object"] = (
                json.loads(inner) if isinstance(inner, str) else inner
            )
        self._changed: set[str] = set()

    def find(self, table: str, name: str) -> Any:
        """The index of the row that the feeder calls by this name, or None."""
        names = unique_names(table, self.tables.in_service(table))
        known = {f"{own}_{table}_{index}": index for index, own in names.items()}
        return (known | dict(zip(names, names.index, strict=True))).get(name)

    def get(self, table: str, row: Any, column: str, default: float = 0.0) -> float:
        return float(
            self.tables.numbers(table, self.tables.all(table).loc[[row]], column, default)[row]
        )

    def set(self, table: str, row: Any, **values: object) -> None:
        frame = self.tables.all(table)
        for column, value in values.items():
            if column not in frame:
                frame[column] = None
            if isinstance(value, float):
                self._entries[table].setdefault("dtype", {})[column] = "float64"
            frame.at[row, column] = value
        self._changed.add(table)

    def text(self) -> str:
        for table in self._changed:
            frame = self.tables.all(table)
            body = {
                "columns": list(frame),
                "index": frame.index.tolist(),
                "data": frame.values.tolist(),
            }
            self._entries[table] |= {"_object": json.dumps(body), "orient": "split"}
        return json.dumps(self._whole, indent=2)


def _tap(network: _Network, work: Work) -> None:
    if (row := network.find("trafo", work.asset)) is not None:
        rows = network.tables.all("trafo").loc[[row]]
        side, step = texts(rows, "tap_side")[row], network.get("trafo", row, "tap_step_percent")
        neutral = network.get("trafo", row, "tap_neutral", np.nan)
        steps = np.nan_to_num(network.get("trafo", row, "tap_pos", np.nan) - neutral)
        if "tap_changer_type" in rows and not texts(rows, "tap_changer_type")[row]:
            steps = 0.0
            network.set("trafo", row, tap_changer_type="Ratio")
        if side not in ("hv", "lv") or not step or np.isnan(neutral):
            side, step, neutral, steps = "hv", _USUAL_TAP_PERCENT, 0.0, 0.0
        turns = (1 + steps * step / 100) * (1 + work.size) ** (1 if side == "lv" else -1)
        position = round(float(neutral + 100 * (turns - 1) / step), 6)
        network.set("trafo", row, tap_side=side)
        network.set("trafo", row, tap_step_percent=step, tap_neutral=neutral, tap_pos=position)
    elif work.asset == SOURCE:
        for row in network.tables.in_service("ext_grid").index:
            vm_pu = network.get("ext_grid", row, "vm_pu", 1.0) * (1 + work.size)
            network.set("ext_grid", row, vm_pu=vm_pu)


def _transformer(network: _Network, row: Any, feeder: Feeder, work: Work) -> None:
    old_kva = feeder.transformers.rating_kva[feeder.transformers.names.index(work.asset)]
    parallel = network.get("trafo", row, "parallel", 1.0)
    rebased = float(old_kva / (1000 * network.get("trafo", row, "sn_mva") * parallel))
    factors = dict.fromkeys(("vk_percent", "vkr_percent", "vk0_percent", "vkr0_percent"), rebased)
    factors |= {"i0_percent": 1 / rebased, "pfe_kw": float(parallel * work.size / old_kva)}
    old = {column: network.get("trafo", row, column, np.nan) for column in factors}
    new = {column: value * factors[column] for column, value in old.items() if not np.isnan(value)}
    network.set("trafo", row, **new, sn_mva=work.size / 1000, parallel=1, df=1.0, std_type=None)


def _line(network: _Network, work: Work) -> None:
    assert work.cable
    r, x = work.cable.resistance_ohm_per_km, work.cable.reactance_ohm_per_km
    network.set(
        "line",
        network.find("line", work.asset),
        r_ohm_per_km=r,
        r0_ohm_per_km=_ZERO_SEQUENCE_RATIO * r,
        c_nf_per_km=0.0,
        x_ohm_per_km=x,
        x0_ohm_per_km=_ZERO_SEQUENCE_RATIO * x,
        c0_nf_per_km=0.0,
        max_i_ka=work.cable.rating_a / 1000,
        parallel=int(work.size),
        df=1.0,
        std_type=None,
    )


def _rebalance(network: _Network, feeder: Feeder, work: Work) -> None:
    home = int(np.searchsorted(feeder.homes, feeder.loads.names.index(work.asset)))
    node = tees(feeder)[home].node
    old, new = "abc"[feeder.nodes.number[node] - 1], "abc"[int(work.size) - 1]
    own = [feeder.generators.names[at].partition(".")[2] for at in own_generators(feeder, node)]
    for table, names in (("asymmetric_load", [work.asset]), ("asymmetric_sgen", own)):
        for name in names:
            row = network.find(table, name)
            row = network.find(table, name.removesuffix(f"_{old}")) if row is None else row
            for column in ("p_{}_mw", "q_{}_mvar"):
                total = sum(network.get(table, row, column.format(one)) for one in (old, new))
                network.set(table, row, **{column.format(old): 0.0, column.format(new): total})
