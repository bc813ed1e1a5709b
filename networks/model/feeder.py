"""A feeder as the engines see it, whatever file it came from."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.errors import FeederError
from networks.model.customers import Customers
from networks.model.elements import Elements, Nodes
from networks.model.loads import Loads
from networks.model.regulators import TapChanger
from networks.model.windings import Windings

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Buses:
    """Places on the feeder.

    Attributes:
        names: In lower case.
        xy: The model's coordinates, or NaN, shape (bus, 2).
        parent: The next bus on the shortest way to a source, or −1 at a source, shape (bus,).
        distance_m: The length of line along that way, shape (bus,).
    """

    names: tuple[str, ...]
    xy: Floats
    parent: Ints
    distance_m: Floats

    def __len__(self) -> int:
        return len(self.names)

    def outward(self) -> Ints:
        """The buses, each after its parent."""
        children: list[list[int]] = [[] for _ in range(len(self) + 1)]
        for child, parent in enumerate(self.parent):
            children[parent].append(child)
        order = list(children[-1])
        for bus in order:
            order.extend(children[bus])
        return np.array(order)

    def below(self, top: int) -> Bools:
        """Whether each bus is this one or is supplied through it, shape (bus,)."""
        found = np.arange(len(self)) == top
        for bus in self.outward():
            found[bus] |= self.parent[bus] >= 0 and found[self.parent[bus]]
        return found


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines and closed switches. Line i is element i. Shapes are (line,) unless given.

    Attributes:
        names: In lower case.
        buses: Shape (line, 2).
        length_m: Zero for a switch.
        rating_a: Of each conductor, after strengthening. Infinite for an unrated switch.
        rating_source: "model", "table", "line_rating_a", "estimate" or "switch".
        codes: Line code, geometry or standard type; empty where there is none.
        is_overhead: By its reactance it is bare wire on poles, and not insulated cable.
    """

    names: tuple[str, ...]
    buses: Ints
    length_m: Floats
    rating_a: Floats
    rating_source: tuple[str, ...]
    codes: tuple[str, ...]
    is_overhead: Bools

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Transformers:
    """Transformer i is element i after the lines. Shapes are (transformer,) unless given.

    Attributes:
        names: In lower case.
        buses: The side that supplies it, then the side that it supplies, shape (transformer, 2).
        rating_kva: After strengthening.
        is_regulator: It has one nominal voltage on both sides, and a tap control or next to no
            impedance. One that only isolates is a transformer like any other.
        serves_homes: It is the last transformer, regulators aside, on the way to some home.
            Summing over these counts no home's power twice, unless one of them feeds another.
        windings: What their loading is read from.
    """

    names: tuple[str, ...]
    buses: Ints
    rating_kva: Floats
    is_regulator: Bools
    serves_homes: Bools
    windings: Windings

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_counted(self) -> Bools:
        """Those whose loading studies judge and value: all but voltage regulators."""
        return ~self.is_regulator | self.serves_homes


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """The energised part of a network. It needs no file, and can be sent to another process.

    Attributes:
        dead_loads: Loads of the model that no source reaches, and that `loads` leaves out.
        controls: Regulator and capacitor controls. `elements` has them where the model solved.
        script: OpenDSS commands, one a line, that build this feeder and touch no file.
        pandapower_json: Its sources and branches in pandapower's terms, if it was read from them.
        refusals: For each engine that cannot model this feeder, the reason.
        assumptions: What was decided for the user.
        problems: What looks wrong in the model.
        tap_changers: The taps that the regulator controls move.
        customers: How its homes were counted, and the PV and batteries that they have today.
    """

    name: str
    frequency_hz: float
    buses: Buses
    nodes: Nodes
    elements: Elements
    lines: Lines
    transformers: Transformers
    loads: Loads
    generators: Loads
    dead_loads: tuple[str, ...]
    controls: tuple[str, ...]
    script: str
    pandapower_json: str | None
    refusals: Mapping[str, str]
    assumptions: tuple[str, ...]
    problems: tuple[str, ...]
    tap_changers: tuple[TapChanger, ...] = ()
    customers: Customers = field(default_factory=Customers)

    def __repr__(self) -> str:
        loads = len(self.model_loads)
        return f"<Feeder {self.name}: {loads:,} loads, {len(self.lines):,} lines>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    @property
    def homes(self) -> Ints:
        """Each home's index in `loads`."""
        return np.flatnonzero(self.loads.is_home)

    @property
    def model_loads(self) -> tuple[str, ...]:
        """The names of the model's own loads, which come first in `loads`."""
        return self.loads.names[: len(self.customers.rows) or None]

    def left_alone(self, driven: Ints, has_sun: bool) -> tuple[Ints, Ints]:
        """The loads, and the generators, that draw their own power beside the `driven` loads."""
        return self.loads.left_alone(driven, has_sun), self.generators.left_alone((), has_sun)

    @property
    def is_radial(self) -> bool:
        """Whether there is one way from a source to each bus. Parallel lines count as one."""
        ends = np.sort(np.concatenate([self.lines.buses, self.transformers.buses]), axis=1)
        first, second = ends[ends[:, 0] != ends[:, 1]].T
        parent = self.buses.parent
        return bool(np.all((parent[first] == second) | (parent[second] == first)))

    @cached_property
    def digest(self) -> str:
        """A hash of everything in the feeder."""
        digest = hashlib.sha256()
        for part in _parts(self):
            digest.update(len(part).to_bytes(8) + part)
        return digest.hexdigest()

    def require_homes(self) -> None:
        """Raise `FeederError` if a study would have nowhere to put its households."""
        if not self.loads.is_home.any():
            raise FeederError(
                f"The feeder {self.name} has no homes, so every load would keep its own power. "
                f"There is {'; '.join(self.customers.account)}.\n"
                'Say which loads are homes, as in feeder.homes = "all" or ["house*"], or how many '
                "each stands for, in feeder.customers."
            )

    def require_engine(self, name: str) -> None:
        """Raise `FeederError` if that engine cannot model this feeder."""
        if name in self.refusals:
            raise FeederError(
                f"The {name} engine cannot solve the feeder {self.name}: {self.refusals[name]}"
            )


def kept_with_feeder(function: Function) -> Function:
    """Work a function of a feeder out once, and keep the result for as long as the feeder lives."""

    @wraps(function)
    def kept(feeder: Feeder, *arguments: Any) -> Any:
        results, key = vars(feeder).setdefault("_kept", {}), (function, *arguments)
        if key not in results:
            results[key] = function(feeder, *arguments)
        return results[key]

    return cast(Function, kept)


def _parts(value: object) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        for member in dataclasses.fields(value):
            yield from _parts(getattr(value, member.name))
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
        for item in value:
            yield from _parts(item)
    else:
        yield repr(value).encode()
