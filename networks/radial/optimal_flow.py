"""The cheapest way to supply a radial feeder through a day, as a linear programme in HiGHS.

The network is Baran and Wu's branch flow model. Its one nonlinear term, each section's squared
current, is piecewise linear in the real and reactive flows. The upper voltage limit binds the
voltage as it would be with no losses, which is a little higher than the true one: otherwise the
programme would invent losses to pull the voltage down.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from networks.arrays import Complexes, Floats, Ints
from networks.errors import FeederError
from networks.radial.feeder import RadialFeeder

_LOSS_MARGIN = 1.5  # a flow may be this many times what it feeds
_RATING_SIDES = 36  # a polygon with this many sides is within 0.4% of the circle
_RATIO = 1.3  # of a piece's end to its start: a chord this long is within 1.8% of the parabola
_FIRST = 0.1  # of the section's usual flow


@dataclass(frozen=True)
class LossPieces:
    """Straight pieces, which a cheapest dispatch fills from zero flow outwards. Shape (piece,).

    Attributes:
        direction: 1 away from the source, −1 towards it.
        width: In kW or kvar.
        slope: kVA lost for each kW or kvar carried.
    """

    section: Ints
    direction: Floats
    width: Floats
    slope: Floats


def loss_pieces(
    feeder: RadialFeeder,
    load: Floats,
    usual: Floats,
    reach: tuple[Floats, Floats],
    lowest_pu: float,
) -> LossPieces:
    """Pieces for real or for reactive flow. All arrays have shape (bus,).

    Args:
        load: The kW or the kvar of the feeder's own loads.
        usual: The size of flow at which each section's curve must be accurate.
        reach: The largest flow away from the source, and towards it.
        lowest_pu: The lowest voltage allowed.
    """
    sag = 1 - feeder.squared_voltage(feeder.load_kva)
    carried = feeder.downstream(load)
    parts = []
    for section, impedance in enumerate(np.abs(feeder.impedance)):
        first = _FIRST * max(usual[section], 1e-3)
        floor = min((lowest_pu / feeder.no_load_pu[section]) ** 2, 1)
        for direction, largest in ((1, max(reach[0][section], first)), (-1, reach[1][section])):
            if largest <= 0:
                continue
            count = 1 + max(int(np.ceil(np.log(largest / first) / np.log(_RATIO))), 0)
            flow = np.append(0, first * _RATIO ** np.arange(count))
            squared_voltage = np.ones_like(flow)
            if direction > 0 and carried[section] > 0:
                # The voltage at which a flow would arrive, had all loads grown alike to make it.
                squared_voltage = np.clip(1 - sag[section] * flow / carried[section], floor, 1)
            slope = np.diff(impedance * flow**2 / squared_voltage) / np.diff(flow)
            parts.append(
                np.broadcast_arrays(section, direction, np.diff(flow), np.maximum.accumulate(slope))
            )
    sections, directions, widths, slopes = np.hstack(parts)
    return LossPieces(sections.astype(np.int64), directions, widths, slopes)


def sag_per_loss(feeder: RadialFeeder, buses: Ints) -> Floats:
    """How far a kVA lost in each section lowers these buses' squared voltages. (bus, section)."""
    z = feeder.impedance
    is_on_way = feeder.downstream(np.eye(len(z))[:, buses])
    shared = is_on_way * z[:, None]
    for section in range(1, len(z)):
        shared[section] += shared[feeder.parent[section]]
    # A section's loss is a load on those before it.
    before = shared - is_on_way * z[:, None]
    per_loss = np.exp(1j * np.angle(z))[:, None]
    return (2 * (before.conj() * per_loss).real + is_on_way * np.abs(z)[:, None]).T


@dataclass(frozen=True)
class Storage:
    """A battery that ends each day as full as it began. `efficiency` is for the round trip."""

    bus: int
    kwh: float
    charge_kw: float
    discharge_kw: float
    efficiency: float


@dataclass(frozen=True)
class OperatingDay:
    """What a feeder's operator has to work with in each hour of a day.

    Attributes:
        load: The loads as a share of the feeder's own, shape (hour,).
        price_per_kwh: Paid for imports and earned by exports; not negative. Shape (hour,).
        unit_bus: Where each generator stands, shape (unit,). All run at unity power factor.
        unit_min_kw: Shape (hour, unit), like `unit_max_kw`.
        unit_cost_per_kwh: Shape (unit,).
        congestion_per_kvah: Paid for each kVA above a section's rating, for each hour.
        voltage_pu: The lowest and highest voltage allowed where there is load or generation. A bus
            that fixed taps hold above the band at no load may go as high as that.
    """

    load: Floats
    price_per_kwh: Floats
    unit_bus: Ints
    unit_min_kw: Floats
    unit_max_kw: Floats
    unit_cost_per_kwh: Floats
    storage: Storage
    shedding_per_kwh: float
    congestion_per_kvah: float
    voltage_pu: tuple[float, float]


@dataclass(frozen=True)
class Dispatch:
    """A day's optimum. Arrays have shape (hour,) or (hour, bus).

    Attributes:
        costs: The day's `supply`, `losses`, `shedding` and `congestion`, which sum to its cost.
        demand_kva: Complex power taken at each bus, net of generation, storage and shedding.
        flow_kva: Apparent power entering the section that feeds each bus.
    """

    costs: dict[str, float]
    demand_kva: Complexes
    flow_kva: Floats
    voltage_pu: Floats
    import_kw: Floats
    loss_kw: Floats


class LinearOpf:
    """One day's programme. It is kept between solves, so a nearby load level solves quickly."""

    def __init__(self, feeder: RadialFeeder, day: OperatingDay, top_level: float) -> None:
        """Prepare for loads of up to `top_level` times the day's."""
        self.feeder, self.day = feeder, day
        buses = len(feeder.parent)
        self._at_unit = np.eye(buses)[:, day.unit_bus]
        self._at_storage = np.eye(buses)[:, [day.storage.bus]]
        load = feeder.load_kva
        self._shed_kva = np.divide(load, load.real, out=np.zeros_like(load), where=load.real > 0)
        self._is_judged = (load != 0) | self._at_unit.any(axis=1) | self._at_storage.any(axis=1)

        standing = feeder.downstream(np.abs(feeder.standing_kva))
        made = feeder.downstream(self._at_unit @ day.unit_max_kw.max(axis=0, initial=0))
        stored = feeder.downstream(self._at_storage[:, 0])
        stored *= max(day.storage.charge_kw, day.storage.discharge_kw)
        loaded, top = feeder.downstream(np.abs(load)), top_level * day.load.max()
        usual = loaded + standing + made + stored * (loaded == 0)
        ahead = _LOSS_MARGIN * (top * loaded + standing + made + stored)
        self._sides = np.flatnonzero(np.repeat(ahead > feeder.rating_kva, _RATING_SIDES))
        self._pieces = {}
        for name, part, sent_back in (("p", load.real, made + stored), ("q", load.imag, 0)):
            back = top * feeder.downstream(np.maximum(-part, 0)) + standing + sent_back
            self._pieces[name] = loss_pieces(feeder, part, usual, (ahead, back), day.voltage_pu[0])
        idle = feeder.squared_voltage(feeder.standing_kva)
        self._ceiling = np.maximum((day.voltage_pu[1] / feeder.no_load_pu) ** 2, idle + 1e-9)
        lightest = top * (np.minimum(load.real, 0) + 1j * np.minimum(load.imag, 0))
        lightest -= self._at_unit @ day.unit_max_kw.max(axis=0, initial=0)
        lightest -= self._at_storage[:, 0] * day.storage.discharge_kw
        highest = feeder.squared_voltage(feeder.standing_kva + lightest)
        self._may_rise = np.flatnonzero(self._is_judged & (highest > self._ceiling))
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._build()

    def solve(self, level: float, has_storage: bool, rating_kva: Floats | None = None) -> Dispatch:
        """The optimum with every load scaled by `level`, and with higher ratings if given."""
        feeder, day, storage = self.feeder, self.day, self.day.storage
        rating_kva = feeder.rating_kva if rating_kva is None else rating_kva
        load = level * day.load[:, None] * feeder.load_kva
        demand = load + feeder.standing_kva
        # Only the columns' bounds ever change: a section's `capacity` is its rating or more.
        rating_kva = np.where(np.isfinite(feeder.rating_kva), np.minimum(rating_kva, 1e9), 0)
        self._set_columns("capacity", rating_kva, np.inf)
        self._set_columns("kw", demand.real, demand.real)
        self._set_columns("kvar", demand.imag, demand.imag)
        self._set_columns("shed", 0, np.maximum(load.real, 0))
        self._set_columns("charge", 0, storage.charge_kw * has_storage)
        self._set_columns("discharge", 0, storage.discharge_kw * has_storage)
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()
            self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            low, high = day.voltage_pu
            raise FeederError(
                f"{feeder.name}: at {level:.3g} times its load, no dispatch keeps the voltage "
                f"between {low:g} and {high:g} pu, even with shedding. Widen the band, or lower "
                "the generators' minimum output."
            )
        return self._read(np.array(self._highs.getSolution().col_value), rating_kva)

    def _build(self) -> None:
        feeder, day, hours = self.feeder, self.day, len(self.day.load)
        blocks = self._hour_blocks()
        widths = {name: block.shape[1] for row in blocks.values() for name, block in row.items()}
        heights = {name: next(iter(row.values())).shape[0] for name, row in blocks.items()}
        self._columns, rows = _number(widths, hours), _number(heights, hours)
        hour = sparse.block_array(
            [[_sparse(row.get(name)) for name in widths] for row in blocks.values()]
        )
        carried = sparse.coo_array(
            (
                -np.ones(hours),
                (rows["energy"][:, 0], np.roll(self._columns["stored"][:, 0], 1)),
            ),
            shape=(hours * hour.shape[0], hours * hour.shape[1]),
        )
        matrix = sparse.csc_array(sparse.block_diag([hour] * hours) + carried)

        cost = np.zeros(matrix.shape[1])
        cost[self._columns["p"][:, 0]] = day.price_per_kwh
        cost[self._columns["loss"][:, 0]] = day.price_per_kwh * self._per_loss().real[0]
        cost[self._columns["unit"]] = day.unit_cost_per_kwh
        cost[self._columns["shed"]] = day.shedding_per_kwh
        cost[self._columns["capacity"]] = day.congestion_per_kvah
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_ = cost
        model.col_lower_, model.col_upper_ = np.outer([-np.inf, np.inf], np.ones(len(cost)))
        lower, upper = np.zeros((2, matrix.shape[0]))
        lower[rows["rating"]] = -np.inf
        lower[rows["drop"][:, 0]] = upper[rows["drop"][:, 0]] = 1e3
        model.row_lower_, model.row_upper_ = lower, upper
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        self._highs.passModel(model)

        low = 1e3 * (day.voltage_pu[0] / feeder.no_load_pu) ** 2
        self._set_columns("voltage", np.where(self._is_judged, low, 0), np.inf)
        self._set_columns("lossless", 0, 1e3 * self._ceiling[self._may_rise])
        self._set_columns("unit", day.unit_min_kw, day.unit_max_kw)
        self._set_columns("stored", 0, day.storage.kwh)
        for name, pieces in self._pieces.items():
            self._set_columns(f"{name} pieces", 0, pieces.width)

    def _per_loss(self) -> Complexes:
        """The `loss` columns are in kVA: this turns them into kW and kvar."""
        return np.exp(1j * np.angle(self.feeder.impedance))

    def _hour_blocks(self) -> dict[str, dict[str, sparse.sparray | Floats]]:
        """One hour's constraints, by row and column. Flows are those that reach each bus.

        The `voltage` columns are 1000 × (voltage over no-load voltage)², to keep the scale near kW.
        """
        feeder, buses = self.feeder, len(self.feeder.parent)
        one, diagonal = sparse.eye_array(buses, format="csr"), sparse.diags_array
        children = sparse.coo_array(
            (np.ones(buses - 1), (feeder.parent[1:], np.arange(1, buses))), shape=(buses, buses)
        )
        z, per_loss = feeder.impedance, self._per_loss()
        section, side = np.divmod(self._sides, _RATING_SIDES)
        facing = np.exp(2j * np.pi * side / _RATING_SIDES)
        p, q = self._pieces["p"], self._pieces["q"]
        one_way = np.sqrt(self.day.storage.efficiency)
        return {
            "kw": {
                "kw": -one,
                "p": one - children,
                "loss": -children @ diagonal(per_loss.real),
                "shed": one,
                "unit": self._at_unit,
                "charge": -self._at_storage,
                "discharge": self._at_storage,
            },
            "kvar": {
                "kvar": -one,
                "q": one - children,
                "loss": -children @ diagonal(per_loss.imag),
                "shed": diagonal(self._shed_kva.imag),
            },
            "drop": {
                "voltage": one - children.T,
                "p": diagonal(2e3 * z.real),
                "q": diagonal(2e3 * z.imag),
                "loss": diagonal(1e3 * np.abs(z)),
            },
            "lossless": {
                "lossless": -np.eye(len(self._may_rise)),
                "voltage": one[self._may_rise],
                "loss": 1e3 * sag_per_loss(feeder, self._may_rise),
            },
            "p": {"p": -one, "p pieces": one[:, p.section] * p.direction},
            "q": {"q": -one, "q pieces": one[:, q.section] * q.direction},
            "loss": {
                "loss": -one,
                "p pieces": one[:, p.section] * p.slope,
                "q pieces": one[:, q.section] * q.slope,
            },
            "rating": {
                "p": one[section] * facing.real[:, None],
                "q": one[section] * facing.imag[:, None],
                "loss": one[section] * (per_loss[section] / facing).real[:, None],
                "capacity": -one[section],
            },
            "energy": {
                "stored": np.ones((1, 1)),
                "charge": np.full((1, 1), -one_way),
                "discharge": np.full((1, 1), 1 / one_way),
            },
        }

    def _set_columns(self, name: str, lower: Floats | float, upper: Floats | float) -> None:
        index = self._columns[name]
        bounds = (np.broadcast_to(x, index.shape).astype(float).ravel() for x in (lower, upper))
        self._highs.changeColsBounds(index.size, index.ravel().astype(np.int32), *bounds)

    def _read(self, solution: Floats, rating_kva: Floats) -> Dispatch:
        day, x = self.day, {name: solution[index] for name, index in self._columns.items()}
        loss_kva = x["loss"] * self._per_loss()
        sent_kva = x["p"] + 1j * x["q"] + loss_kva
        import_kw, loss_kw = sent_kva[:, 0].real, loss_kva.real.sum(axis=1)
        storage_kw = x["charge"] - x["discharge"]
        net_kw = x["kw"] - x["unit"] @ self._at_unit.T + storage_kw @ self._at_storage.T
        generation = (x["unit"] @ day.unit_cost_per_kwh).sum()
        return Dispatch(
            costs={
                "supply": float(day.price_per_kwh @ (import_kw - loss_kw) + generation),
                "losses": float(day.price_per_kwh @ loss_kw),
                "shedding": float(day.shedding_per_kwh * x["shed"].sum()),
                "congestion": float(day.congestion_per_kvah * (x["capacity"] - rating_kva).sum()),
            },
            demand_kva=np.asarray(net_kw + 1j * x["kvar"] - x["shed"] * self._shed_kva, complex),
            flow_kva=np.abs(sent_kva),
            voltage_pu=np.sqrt(np.maximum(x["voltage"], 0) / 1e3) * self.feeder.no_load_pu,
            import_kw=import_kw,
            loss_kw=loss_kw,
        )


def _number(sizes: dict[str, int], hours: int) -> dict[str, Ints]:
    """Each block's indices in the whole programme, shape (hour, size)."""
    ends = np.cumsum(list(sizes.values()))
    index = np.arange(hours * ends[-1], dtype=np.int32).reshape(hours, -1)
    return dict(zip(sizes, np.split(index, ends[:-1], axis=1), strict=True))


def _sparse(block: sparse.sparray | Floats | None) -> sparse.sparray | None:
    return None if block is None else sparse.coo_array(block)
