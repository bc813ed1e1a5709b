"""An investment problem: states, the moves between them, and their cash."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rov.cash import Cash, Flow, as_flow
from rov.errors import ValuationError
from rov.paths import Now, Paths
from rov.processes import Floats

State = Hashable


@dataclass(frozen=True, eq=False)
class Move:
    """A step from one state to another. A path makes at most one move at each date.

    Attributes:
        cash: Received on making the move, in money of that date; negative for a cost.
        dates: Indices of the dates at which it is open; by default, all.
        name: Moves with one name are reported together. By default, the target's.
        when: A function of `Now` that is true on the paths where it is open; by default, all.
    """

    source: State
    target: State
    cash: Cash = 0.0
    dates: Iterable[int] | None = None
    name: str = ""
    when: Callable[[Now], ArrayLike] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or str(self.target))
        if self.dates is not None:
            object.__setattr__(self, "dates", tuple(self.dates))


@dataclass(frozen=True, eq=False)
class Option:
    """Staying (move −1) or moving, with all the cash that follows from it at the same date."""

    move: int
    target: State
    flows: tuple[Flow, ...]
    when: Callable[[Now], ArrayLike] | None = None

    def is_open(self, now: Now) -> NDArray[np.bool_]:
        """Shape (path,)."""
        return np.broadcast_to(np.asarray(self.when(now) if self.when else True, bool), now.count)


@dataclass(frozen=True, eq=False)
class Project:
    """What can be done, and what it pays, on a set of paths.

    Attributes:
        discount_rate: A year, continuously compounded.
        start: The state before the first date; by default, the first move's source.
        running: Cash at every date, by the state held after that date's move.
        terminal: Further cash at the last date, by the state held after its move.
        regressors: What expectations depend on: names of drivers (by default, all), or a function
            of the state and `Now` that returns arrays of shape (path,).
    """

    paths: Paths
    moves: Sequence[Move]
    _: KW_ONLY
    discount_rate: float
    start: State = None
    running: Mapping[State, Cash] = field(default_factory=dict)
    terminal: Mapping[State, Cash] = field(default_factory=dict)
    regressors: Sequence[str] | Callable[[State, Now], Sequence[Floats]] | None = None
    _options: list[dict[State, list[Option]]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "moves", tuple(self.moves))
        if self.start is None:
            if not self.moves:
                raise ValuationError("A project with no moves needs a start.")
            object.__setattr__(self, "start", self.moves[0].source)
        if isinstance(self.regressors, str):
            object.__setattr__(self, "regressors", (self.regressors,))
        if not math.isfinite(self.discount_rate):
            raise ValuationError(f"The discount rate is {self.discount_rate}: give a number.")
        self._check_names()
        object.__setattr__(self, "_options", self._list_options())

    @property
    def states(self) -> tuple[State, ...]:
        """The start, then the targets in the order of the moves."""
        return tuple(dict.fromkeys([self.start, *(move.target for move in self.moves)]))

    def _discount(self, date: int) -> float:
        return math.exp(-self.discount_rate * (self.paths.times[date] - self.paths.times[0]))

    def _regressors(self, state: State, now: Now) -> Sequence[Floats]:
        if not callable(self.regressors):
            names = self.paths.drivers if self.regressors is None else self.regressors
            return [now[name] for name in names]
        values = [np.asarray(x, dtype=float) for x in self.regressors(state, now)]
        if not all(x.shape == (now.count,) and np.isfinite(x).all() for x in values):
            raise ValuationError(
                f"The regressors of {state!r} at date {now.date} must each hold one finite number"
                " for each path of the drivers given."
            )
        return values

    def _check_names(self) -> None:
        states = self.states
        known = set(states)
        for state in (*(move.source for move in self.moves), *self.running, *self.terminal):
            if state not in known:
                raise ValuationError(
                    f"State {state!r} is neither the start nor the target of any move."
                    f" The states are {', '.join(map(repr, states))}."
                )
        dates = range(len(self.paths.times))
        for move in self.moves:
            for date in move.dates or ():
                if date not in dates:
                    raise ValuationError(
                        f"Move {move.name!r} is open at date {date}, but dates are indices into"
                        f" the paths' times, from 0 to {dates[-1]}."
                    )

    def _list_options(self) -> list[dict[State, list[Option]]]:
        """For each date, the options of each state that can be reached by then, staying first."""
        dates = len(self.paths.times)
        running, terminal = (
            {
                state: (as_flow(cash, self.paths, f"The {kind} cash of {state!r}"),)
                for state, cash in table.items()
            }
            for kind, table in (("running", self.running), ("terminal", self.terminal))
        )
        exits: dict[tuple[int, State], list[tuple[int, Flow]]] = {}
        for index, move in enumerate(self.moves):
            label = f"The cash of the move from {move.source!r} to {move.target!r}"
            flow = as_flow(move.cash, self.paths, label)
            for date in range(dates) if move.dates is None else set(move.dates):
                exits.setdefault((date, move.source), []).append((index, flow))

        def held(state: State, date: int) -> tuple[Flow, ...]:
            return running.get(state, ()) + (terminal.get(state, ()) if date == dates - 1 else ())

        options: list[dict[State, list[Option]]] = []
        reached = [self.start]
        for date in range(dates):
            today = {state: [Option(-1, state, held(state, date))] for state in reached}
            for state, listed in today.items():
                for index, flow in exits.get((date, state), ()):
                    move = self.moves[index]
                    flows = (flow, *held(move.target, date))
                    listed.append(Option(index, move.target, flows, move.when))
            options.append(today)
            reached = list(dict.fromkeys(o.target for listed in today.values() for o in listed))
        return options
