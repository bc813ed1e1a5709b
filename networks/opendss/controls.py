"""A model's regulator and capacitor controls: where they come to rest, and how they are set."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from networks.errors import FeederError, listed
from networks.model.elements import GROUND, Elements
from networks.model.regulators import MOST_MOVES, Pair, Relay, Setpoint, TapChanger
from networks.opendss.branches import numbers
from networks.opendss.circuit import DISPATCHERS, Circuit
from networks.opendss.context import Dss, each, enabled_names, query
from networks.opendss.syntax import is_delta, is_yes, quoted


def settle_controls(circuit: Circuit) -> tuple[str, ...]:
    """Solve the model with its own loads, and write its taps and capacitors into the script.

    Returns:
        The controls that move them.
    """
    dss = circuit.dss
    if idle := enabled_names(dss, *DISPATCHERS):
        circuit.disable(idle)
        circuit.problems.append(f"No engine runs these dispatch controls: {listed(idle)}.")
    relays, switches = enabled_names(dss, "regcontrol"), enabled_names(dss, "capcontrol")
    if dss.Solution.ControlMode() < 0:
        for command in control_positions(dss):
            circuit.apply(command)
        circuit.disable([*relays, *switches, *enabled_names(dss, "invcontrol", "expcontrol")])
        return ()
    circuit.apply(f"set controlmode=static maxiterations=100 maxcontroliter={MOST_MOVES}")
    if not relays and not switches:
        return ()
    for relay in filter(lambda relay: _reverses(dss, relay), relays):
        # A step lasts far longer than the wait, so the direction is settled before any tap moves.
        circuit.edit(relay, revdelay=0)
    if not circuit.solve():
        circuit.problems.append(
            "The regulators and capacitors do not settle at the model's own loads, so each step "
            "starts from where they stopped. Check that each band is wider than one tap."
        )
    for command in control_positions(dss):
        circuit.apply(command)
    if relays:
        circuit.assumptions.append(
            "At each step the taps start where the model solves with its own loads, and move until "
            f"their controls are at rest: {listed(relays)}."
        )
    if switches:
        circuit.assumptions.append(
            "The batch engine holds switched capacitors where the model solves with its own loads. "
            f"The opendss engine runs their controls: {listed(switches)}."
        )
    return (*relays, *switches)


def _reverses(dss: Dss, relay: str) -> bool:
    """Whether a regulator's control acts otherwise when power flows back."""
    watches = is_yes(query(dss, relay, "reversible")) or is_yes(query(dss, relay, "cogen"))
    return watches and not query(dss, relay, "bus")


def face_forward(
    dss: Dss, relays: Sequence[Relay], show_outflow: Callable[[list[int]], None]
) -> None:
    """Make reversible relays forget an earlier reverse flow. Other controls may move meanwhile.

    OpenDSS has no command for it, so each in turn is shown power that leaves its winding.
    """

    def enable(relay: Relay, enabled: bool) -> None:
        dss.Circuit.SetActiveElement(relay.name)
        dss.CktElement.Enabled(enabled)

    relays = [relay for relay in relays if relay.in_reverse != "ignore"]
    for relay in relays:
        enable(relay, False)
    for relay in relays:
        enable(relay, True)
        show_outflow([node for node, _ in relay.across if node != GROUND])
        dss.Solution.SampleDoControlActions()
        enable(relay, False)
    for relay in relays:
        enable(relay, True)


def control_positions(dss: Dss) -> list[str]:
    """Commands that would put the controlled taps and capacitors where they now are."""
    commands = []
    for name in dict.fromkeys([dss.RegControls.Transformer() for _ in each(dss.RegControls)]):
        element = regulated_element(dss, name)
        commands.append(f"edit {quoted(element)} taps={query(dss, element, 'taps')}")
    for name in [dss.CapControls.Capacitor() for _ in each(dss.CapControls)]:
        dss.Capacitors.Name(name)
        is_open, element = dss.CktElement.IsOpen(1, 0), quoted(f"capacitor.{name}")
        states = [0 if is_open else int(state) for state in dss.Capacitors.States()]
        commands += [
            f"{'close' if any(states) else 'open'} {element} 1",
            f"edit {element} states={states}",
        ]
    return commands


def present_tap(dss: Dss, element: str, winding: int) -> float:
    """The tap of a winding, counted from 1."""
    return numbers(query(dss, element, "taps"))[winding - 1]


def regulated_element(dss: Dss, name: str) -> str:
    """The transformer or autotransformer that a regulator's control names, as "class.name"."""
    is_plain = dss.Circuit.SetActiveElement(f"transformer.{name}") >= 0
    return f"{'transformer' if is_plain else 'autotrans'}.{name}".lower()


def read_tap_changers(dss: Dss, elements: Elements, origin: str) -> tuple[TapChanger, ...]:
    """Every winding whose tap an enabled control can move."""
    found: dict[tuple[str, int], TapChanger] = {}
    for name in enabled_names(dss, "regcontrol"):
        element = regulated_element(dss, query(dss, name, "transformer"))
        if element not in elements.names or not int(query(dss, name, "maxtapchange")):
            continue
        watched, tapped = (
            _Winding(dss, elements, element, int(query(dss, name, key)))
            for key in ("winding", "tapwinding")
        )
        changer = found.get((element, tapped.number)) or tapped.changer()
        sizes = [changer.lowest, changer.highest - changer.lowest, changer.step]
        if not min(sizes + [float(query(dss, name, key)) for key in ("ptratio", "ctprim")]) > 0:
            raise FeederError(
                f"{origin}: {name} cannot work. Give it a ptratio and a ctprim above zero, "
                f"and give {element} a numtaps above zero and 0 < mintap < maxtap."
            )
        sign = 1 if watched.number == tapped.number else -1
        relay = _relay(dss, name, watched, sign * changer.step)
        found[element, tapped.number] = replace(changer, relays=(*changer.relays, relay))
    return tuple(found.values())


class _Winding:
    """One winding of a transformer, in terms of the feeder's conductors."""

    def __init__(self, dss: Dss, elements: Elements, element: str, number: int) -> None:
        self.dss, self.elements, self.element, self.number = dss, elements, element, number
        self.phases = int(query(dss, element, "phases"))
        self.width = dss.CktElement.NumConductors()
        self.first = int(elements.start[elements.names.index(element)]) + (number - 1) * self.width
        self.is_delta = is_delta(self._own("conn"))

    def _own(self, key: str, number: int = 0) -> str:
        self.dss.Text.Command(f"edit {quoted(self.element)} wdg={number or self.number}")
        return query(self.dss, self.element, key)

    def rated_v(self) -> float:
        """The voltage across one phase."""
        return 1000 * float(self._own("kv")) / (1 if self.is_delta or self.phases == 1 else 3**0.5)

    def returns(self) -> tuple[Pair, ...]:
        """Each phase's conductor, with the one that their currents are taken to return by."""
        phases = range(self.first, self.first + self.phases)
        if self.element.startswith("autotrans.") and not self.is_delta:
            return tuple((phase, phase + self.phases) for phase in phases)
        closed = self.is_delta and self.phases == 3
        return tuple((phase, self.first + self.phases - closed) for phase in phases)

    def nodes(self, conductors: tuple[Pair, ...]) -> tuple[Pair, ...]:
        """The nodes of pairs of conductors."""
        node = self.elements.node
        return tuple((int(node[one]), int(node[other])) for one, other in conductors)

    def ends(self) -> tuple[Pair, ...]:
        """The conductors at the ends of each phase."""
        if not self.is_delta or self.phases == 1:
            return self.returns()
        turn = self._delta_turn()
        return tuple((self.first + at, self.first + (at + turn) % 3) for at in range(self.phases))

    def entering(self) -> tuple[tuple[int, ...], ...]:
        """The conductors at each phase's terminal. An autotransformer's windings share one."""
        is_shared = self.element.startswith("autotrans.") and self.number == 2
        return tuple((one, one - self.phases)[: 1 + is_shared] for one, _ in self.returns())

    def _delta_turn(self) -> int:
        """Whether a delta's phase runs to the next conductor, or to the one before."""
        first, second = (is_delta(self._own("conn", number)) for number in (1, 2))
        if first == second:
            return 1
        steps_down = float(self._own("kv", 1)) >= float(self._own("kv", 2))
        leads = query(self.dss, self.element, "leadlag").lower() in ("lead", "euro")
        return 1 if (first if steps_down else second) == leads else -1

    def changer(self) -> TapChanger:
        """Its tap changer, with no relay yet."""
        lowest, highest, count = (float(self._own(key)) for key in ("mintap", "maxtap", "numtaps"))
        return TapChanger(
            element=self.element,
            winding=self.number,
            conductors=tuple((one, other) for one, other in self.returns() if one != other),
            tap=present_tap(self.dss, self.element, self.number),
            lowest=lowest,
            highest=highest,
            step=(highest - lowest) / count if count else 0.0,
            is_supplied=bool(self.elements.metered[self.first]),
            relays=(),
        )


def _relay(dss: Dss, name: str, watched: _Winding, step: float) -> Relay:
    """`step` is negative if the tap is on another winding than the one watched."""

    def number(key: str) -> float:
        return float(query(dss, name, key))

    def setpoint(volts: str, band: str, r: str, x: str, z: str) -> Setpoint:
        # OpenDSS goes by the forward settings to tell whether, and how, to compensate.
        by_size = number("ldc_z") != 0
        compensates = number("r") != 0 or number("x") != 0 or number("ldc_z") > 0
        per_a = compensates / number("ctprim")
        drop_v = 0j if by_size else complex(number(r), number(x))
        return Setpoint(number(volts), number(band), per_a * drop_v, per_a * by_size * number(z))

    in_reverse: Any = "ignore"
    if _reverses(dss, name):
        in_reverse = "same side" if is_yes(query(dss, name, "cogen")) else "other side"
        in_reverse = "neutral" if is_yes(query(dss, name, "revneutral")) else in_reverse
    remote = None
    if query(dss, name, "bus"):
        plus, minus, *_ = *(int(ref) - 1 for ref in dss.CktElement.NodeRef()), GROUND
        remote = (plus, minus if watched.is_delta else GROUND)
    phase: Any = query(dss, name, "ptphase").lower()
    return Relay(
        name=name,
        across=watched.nodes(watched.ends()),
        entering=watched.entering(),
        to_return=watched.nodes(watched.returns()),
        phase=0 if remote else min(int(phase), watched.phases) - 1 if phase.isdecimal() else phase,
        remote=remote,
        ratio=number("ptratio"),
        remote_ratio=number("remoteptratio"),
        tap_v=step * watched.rated_v() / number("ptratio"),
        limit_v=number("vlimit") if number("vlimit") > 0 else np.inf,
        most_taps=int(number("maxtapchange")),
        delay_s=number("delay"),
        is_inverse=is_yes(query(dss, name, "inversetime")),
        forward=setpoint("vreg", "band", "r", "x", "ldc_z"),
        reverse=setpoint("revvreg", "revband", "revr", "revx", "rev_z"),
        reverse_kw=number("revthreshold"),
        in_reverse=in_reverse,
        neutral_delay_s=number("tapdelay"),
    )
