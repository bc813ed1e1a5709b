"""A circuit in OpenDSS, with the commands that would build it again."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from opendssdirect import DSSException

from networks.arrays import Complexes, Ints
from networks.errors import FeederError, counted, listed
from networks.opendss.context import WHOLE_MATRIX, Dss, complexes, each, enabled_names
from networks.opendss.script import SHAPE_KINDS, Command, Script, empty_shape
from networks.opendss.syntax import quoted

DISPATCHERS = ("storagecontroller", "gendispatcher", "espvlcontrol")
_PROTECTION = ("fuse", "relay", "recloser")
_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol")
_NEED_BUSES = ("solve", "calcvoltagebases", "allocateloads", "setloadandgenkv", "makeposseq")
_NEXT_TO_NOTHING = 1e-5


@dataclass(frozen=True, eq=False)
class Primitive:
    """A linear element as OpenDSS computed it.

    Attributes:
        name: Class and name.
        node: Shape (terminal, conductor).
        admittance_s: Square, with a row for each entry of `node`.
    """

    name: str
    node: Ints
    admittance_s: Complexes

    @property
    def kind(self) -> str:
        """The element's class."""
        return self.name.partition(".")[0]


class Circuit:
    """Builds a script's circuit, and records every later change to it."""

    def __init__(self, dss: Dss, script: Script) -> None:
        self.dss = dss
        self.origin = script.origin
        self.commands: list[str] = []
        self.assumptions = list(script.assumptions)
        self.problems = list(script.problems)
        self._build(script)
        self._excuse_unread_controls(script)
        self._check_lengths(script)
        if any(command.kind in ("linegeometry", "linespacing") for command in script.commands):
            self._require_wires()

    def _build(self, script: Script) -> None:
        # A model's own solutions matter only for where they leave its taps, switches and loads.
        solving = any(
            command.kind in _CONTROLS or command.verb == "allocateloads"
            for command in script.commands
        )
        needs_bases = any(command.verb == "setloadandgenkv" for command in script.commands)
        has_grown = False
        for command in script.circuit_commands():
            if has_grown and not command.kind and command.verb in _NEED_BUSES:
                self._list_buses()
                has_grown = False
            has_grown |= command.verb == "new"
            if command.verb == "solve":
                if solving:
                    self.solve()
            elif command.verb in ("calcvoltagebases", "setkvbase", "allocateloads"):
                with suppress(DSSException):  # Dead sections can make these fail.
                    self.dss.Text.Command(command.text())
                    if needs_bases and command.verb != "allocateloads":
                        self.commands.append(command.text())
            else:
                text = run(self.dss, command)
                if command.kind not in SHAPE_KINDS:
                    self.commands.append(text)
                elif command.verb == "new":
                    self.commands.append(empty_shape(command).text())
        self._list_buses()

    def _list_buses(self) -> None:
        """Left to itself, OpenDSS overlooks a new element that names no bus, and then crashes."""
        self.dss.Text.Command("reprocessbuses")

    def _excuse_unread_controls(self, script: Script) -> None:
        for control, error in script.unread_controls.items():
            kind = control.partition(".")[0]
            if kind not in DISPATCHERS and control in enabled_names(self.dss, kind):
                raise FeederError(error)
        if script.unread_controls:
            self.assumptions.append(
                "Unknown properties were passed over in these controls, which do not run: "
                f"{listed(list(script.unread_controls))}."
            )

    def _check_lengths(self, script: Script) -> None:
        lines = self.dss.Lines
        lengths = {name: lines.Length() for name in each(lines)}
        for name, length in lengths.items():
            if not 0 <= length < np.inf:
                raise FeederError(
                    f"{script.place_of(f'line.{name}', 'length')}: line.{name} has a length of "
                    f"{length:g}. Give it one of zero or more."
                )
        if empty := [name for name, length in lengths.items() if length == 0]:
            for name in empty:
                self.edit(f"line.{name}", length=_NEXT_TO_NOTHING)
            self.assumptions.append(
                f"{counted(len(empty), 'line')} of zero length, taken as a closed switch: "
                f"{listed(empty)}."
            )

    def _require_wires(self) -> None:
        """Meet a faulty geometry inside a command. Elsewhere it ends the process."""
        try:
            self.dss.Text.Command("calcvoltagebases")
        except DSSException as error:
            if geometry := re.search(r"(LineGeometry\.\S+): WireData", str(error)):
                raise FeederError(
                    f"{self.origin}: {geometry[1]} lacks a wire. Give one to each conductor."
                ) from None
            if "LineGeometry" in str(error):
                raise

    def apply(self, command: str) -> None:
        """Run and record a command."""
        self.dss.Text.Command(command)
        self.commands.append(command)

    def edit(self, element: str, **values: object) -> None:
        """Set properties of an element, given as "class.name"."""
        assignments = " ".join(f"{name}={value}" for name, value in values.items())
        self.apply(f"edit {quoted(element)} {assignments}")

    def disable(self, elements: Iterable[str]) -> None:
        """Take elements out of the circuit."""
        for element in elements:
            self.edit(element, enabled="no")

    def disarm(self) -> None:
        """Keep fuses, relays and reclosers from hiding an overload by tripping."""
        self.disable(enabled_names(self.dss, *_PROTECTION))

    def solve(self) -> bool:
        """Solve with the model's own loads and controls, and say whether that worked."""
        self.disarm()
        try:
            self.dss.Solution.Solve()
        except DSSException:
            self.dss.Text.Command("init")
            return False
        return bool(self.dss.Solution.Converged())

    def primitives(self) -> list[Primitive]:
        """Every enabled linear element: lines, transformers, the rest, then voltage sources."""
        dss, element = self.dss, self.dss.CktElement
        dss.Text.Command("makebuslist")
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)

        def active() -> Primitive:
            node = np.array(element.NodeRef()).reshape(element.NumTerminals(), -1) - 1
            admittance = complexes(element.YPrim()).reshape(node.size, node.size).T
            if not np.isfinite(admittance).all():
                raise FeederError(
                    f"{self.origin}: {element.Name()} has no finite admittance.\n"
                    "Give it an impedance, a length and a rated voltage above zero."
                )
            return Primitive(element.Name().lower(), node, admittance)

        found = [active() for _ in each(dss.PDElements)]
        for name in enabled_names(dss, "fault"):
            dss.Circuit.SetActiveElement(name)
            found.append(active())
        order = {"line": 0, "transformer": 1, "autotrans": 1}
        found.sort(key=lambda primitive: order.get(primitive.kind, 2))
        return found + [active() for _ in each(dss.Vsources)]


def run(dss: Dss, command: Command) -> str:
    """Run a command of the user's, and return its text. If it fails, say where it was written."""
    text = command.text()
    try:
        dss.Text.Command(text)
    except DSSException as error:
        raise FeederError(f"{command.place}: OpenDSS refuses this line: {reason(error)}") from None
    return text


def reason(error: Exception) -> str:
    """OpenDSS's message, on one line."""
    message = re.sub(r"\s+", " ", str(error.args[-1])).strip()
    if line := re.search(r'Matrix Inversion Error for Line "(.*?)"', message):
        return f"line.{line[1]} has no impedance. Give it some, or switch=yes."
    return message[:400]
