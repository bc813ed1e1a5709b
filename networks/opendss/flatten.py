"""Follow a model's files into one script, keeping only the commands that describe the circuit.

A model is a program: it can write files, open windows, change folder and start other programs.
OpenDSS is never given a file, nor any command or option that is not listed here.
"""

import difflib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from networks.errors import FeederError, counted, listed
from networks.files import read_text
from networks.opendss.files import DATA_KINDS, find, find_file, read_coordinates
from networks.opendss.script import SHAPE_KINDS, Command, Script
from networks.opendss.syntax import (
    MOST_PARAMETERS,
    Parameter,
    Words,
    bare,
    is_yes,
    number,
    split,
    vocabulary,
)
from networks.opendss.vetting import Tally, frequency_hz, vet_pattern, vet_value

_KEPT_COMMANDS = {
    *("enable", "disable", "open", "close", "remove", "reconductor", "makeposseq"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "allocateloads"),
}
_KEPT_OPTIONS = {
    *("frequency", "basefrequency", "voltagebases", "earthmodel", "longlinecorrection", "cktmodel"),
    *("loadmult", "genmult", "allocationfactors", "cfactors", "numallociterations"),
    *("controlmode", "maxcontroliter", "maxiterations"),
}
_LOAD_CHANGING_OPTIONS = ("year", "loadmodel")
_WRITING_PROPERTIES = {"debugtrace", "eventlog", "memorymapping"}
_PROGRAM_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}
_OF_CONDUCTORS = {
    *("cond", "wire", "x", "h", "units", "spacing"),
    *("wires", "cncable", "tscable", "cncables", "tscables"),
}
_MAX_DEPTH = 50
_MOST_ITERATIONS = 500
# What earlier versions of OpenDSS called properties that the installed one lacks or has retired.
_OLD_NAMES = {
    ("invcontrol", "vv_refreactivepower"): "refreactivepower",
    ("pvsystem", "pctpmpp"): "%pmpp",
    ("pvsystem", "kvarlimit"): "kvarmax",
    ("storage", "kvarlimit"): "kvarmax",
}
_OLD_VALUES = {"varaval_watts": "varaval", "varmax_vars": "varmax", "varmax_watts": "varmax"}


def flatten(path: Path) -> Script:
    """Read a model and every file that it redirects to."""
    flattener = Flattener(str(path))
    flattener.read_file(path)
    script = flattener.finish()
    if not any(command.kind == "circuit" for command in script.commands):
        raise _no_circuit(path)
    return script


def flatten_text(text: str, origin: str) -> Script:
    """Read a model that is held in a string."""
    flattener = Flattener(origin)
    flattener.tally.add_text(text)
    for line in text.split("\n"):
        flattener.read_line(line, origin)
    return flattener.finish()


def _no_circuit(path: Path) -> FeederError:
    others = [
        other.name
        for other in sorted(path.parent.iterdir())
        if other != path and other.is_file() and other.name.lower().startswith("master")
    ]
    return FeederError(
        f"{path} does not compile: it has no `New Circuit` command before its elements, so it is "
        "not a whole OpenDSS model.\n"
        + (f"Try {listed(others)} beside it" if others else "Give the model's master file")
        + ", or begin this one with `New Circuit.NAME`."
    )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for row, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        else:
            yield row, line


class Flattener:
    """Reads a model line by line, as OpenDSS would run it."""

    def __init__(self, origin: str) -> None:
        self.script = Script(origin)
        self.words = vocabulary()
        self.folder = Path()
        self.reading: list[Path] = []
        self.variables: dict[str, str] = {}
        self.tally = Tally(origin)
        self.defined: Counter[tuple[str, str]] = Counter()
        self.redefined: list[str] = []
        self.allows_duplicates = False
        self.duplicates: list[str] = []
        self.old_names: set[str] = set()
        self.skipped: set[str] = set()
        self.active = ("", "")
        self.copied: tuple[str, str] | None = None
        self.misdirected: list[str] = []
        self.sized_geometries: set[str] = set()
        self.snapshot = True
        self.has_circuit = False

    def finish(self) -> Script:
        script = self.script
        if self.skipped:
            script.assumptions.append(
                "Commands that do not describe the circuit were not run: "
                f"{listed(sorted(self.skipped))}."
            )
        if self.redefined:
            script.problems.append(
                f"{counted(len(self.redefined), 'element')} defined more than once; as in OpenDSS, "
                f"the later definition edits the earlier: {listed(self.redefined)}."
            )
        if self.misdirected:
            script.problems.append(
                "As in OpenDSS, a line that continues after `like=` changes the original element, "
                f"not the copy: {listed(self.misdirected, 3)}. To change the copy, join the lines."
            )
        if self.duplicates:
            script.assumptions.append(
                "The model allows duplicate names, so each is an element of its own. The later "
                f"ones are numbered: {listed(self.duplicates)}."
            )
        if self.old_names:
            script.assumptions.append(
                f"Properties of an older OpenDSS are read as today's: "
                f"{listed(sorted(self.old_names))}."
            )
        for command in script.commands:
            if command.kind not in ("circuit", "vsource") or script.frequency_hz is not None:
                continue
            if stated := command.value("frequency") or command.value("basefreq"):
                script.frequency_hz = frequency_hz(stated, command.place)
        return script

    def read_file(self, path: Path) -> None:
        self.reading.append(path)
        self.folder = path.parent
        self.tally.add("bytes of text", path.stat().st_size)
        text = read_text(path, stray_nuls=True)
        self.tally.add_text(text)
        for row, line in _lines(text):
            self.read_line(line, f"{path}, line {row}")
        self.reading.pop()

    def read_line(self, line: str, place: str) -> None:
        if line.lstrip().startswith("~"):
            line = "~ " + line.lstrip()[1:]
        parameters = split(line)
        if len(parameters) >= MOST_PARAMETERS:
            raise FeederError(f"{place}: a line may have at most {MOST_PARAMETERS:,} values.")
        self.tally.add("values", len(parameters))
        if "@" in line:
            parameters = [Parameter(name, self._expand(value)) for name, value in parameters]
        if not any(name or value for name, value in parameters):
            return
        (name, word), rest = parameters[0], parameters[1:]
        if name:  # As in `Line.L1.length=2`, or `length=2` for the active element.
            target, _, key = name.rpartition(".")
            if target:
                self.active, self.copied = self._target(target, place), None
            self._change(
                "edit", *(self.copied or self.active), [Parameter(key, word), *rest], place
            )
            return
        verb = self.words.commands.spell_out(bare(word).lower())
        if verb is None:
            if not self.has_circuit and not self.script.commands:
                raise FeederError(
                    f"{place}: {word[:40]!r} is not an OpenDSS command.\n"
                    "A feeder is an OpenDSS model or a pandapower JSON file."
                )
            raise _unknown(place, "an OpenDSS command", word, self.words.commands)
        self._command(verb, rest, place)

    def _command(self, verb: str, parameters: list[Parameter], place: str) -> None:
        first = bare(parameters[0].value) if parameters else ""
        if verb in ("new", "edit", "select", "batchedit"):
            (kind, name), self.copied = self._target(first, place), None
            if verb == "new" and kind != "circuit":
                verb, name = self._define(kind, name)
            if verb == "batchedit":
                vet_pattern(name, place)
            else:
                self.active = ("vsource", "source") if kind == "circuit" else (kind, name)
            if verb != "select":
                self._change(verb, kind, name, parameters[1:], place)
        elif verb in ("more", "m", "~"):
            if self.copied and parameters:
                self.misdirected.append(f"{place} ({'.'.join(self.copied)})")
            self._change("edit", *(self.copied or self.active), parameters, place)
        elif verb in ("redirect", "compile"):
            self._redirect(parameters, place, returning=verb == "redirect")
        elif verb in ("set", "solve"):
            self._set(parameters, place)
            if verb == "solve" and self.snapshot:
                self._keep(Command("solve", place=place))
        elif verb in ("clear", "clearall"):
            self.script = Script(self.script.origin, frequency_hz=self.script.frequency_hz)
            self.defined, self.redefined, self.duplicates = Counter(), [], []
            self.has_circuit = self.allows_duplicates = False
        elif verb == "var":
            self.variables.update({name: value for name, value in parameters if name})
        elif verb == "cd":
            self._change_folder(first)
        elif verb in ("buscoords", "latlongcoords", "setbusxy"):
            self._locate(verb, [bare(value) for _, value in parameters], place)
        elif verb in _KEPT_COMMANDS:
            if not first.lower().startswith(("monitor.", "energymeter.", "sensor.")):
                self._keep(Command(verb, "", "", tuple(parameters), place, self.folder))
        else:
            self.skipped.add(verb)

    def _define(self, kind: str, name: str) -> tuple[str, str]:
        """The verb and name for `New`. As in OpenDSS, a repeated name then means the first."""
        self.defined[kind, name] += 1
        if (copy := self.defined[kind, name]) == 1:
            return "new", name
        if self.allows_duplicates and "enabled" in self.words.properties[kind].words:
            self.duplicates.append(f"{kind}.{name}~{copy}")
            return self._define(kind, f"{name}~{copy}")
        if kind in ("line", "load", "transformer", "capacitor", "generator", "pvsystem"):
            self.redefined.append(f"{kind}.{name}")
        return "edit", name

    def _keep(self, command: Command) -> None:
        self.has_circuit |= command.kind == "circuit"
        if not self.has_circuit and command.kind in ("vsource", "line", "load", "transformer"):
            raise _no_circuit(self.reading[0])
        commands = self.script.commands
        last = commands[-1] if commands else command
        if (
            command.verb == "edit"
            and command.kind in DATA_KINDS
            and commands
            and (last.kind, last.name, last.folder) == (command.kind, command.name, command.folder)
        ):
            # How a data file is read depends on the npts and interval that come before it.
            command = replace(last, parameters=commands.pop().parameters + command.parameters)
        commands.append(command)

    def _expand(self, value: str) -> str:
        variable, dot, rest = bare(value).partition(".")
        known = self.variables.get(variable.lower())
        if known is None:
            return value
        self.tally.add("bytes of text", len(known))
        return bare(known) + dot + rest if dot else known

    def _target(self, written: str, place: str) -> tuple[str, str]:
        kind, dot, name = written.strip().lower().partition(".")
        if not dot:
            kind, name = self.active[0], kind
        if kind != "circuit" and kind not in self.words.properties:
            classes = Words(tuple(self.words.properties))
            raise _unknown(place, "a class of OpenDSS element", kind or written, classes)
        return kind, name

    def _change(
        self, verb: str, kind: str, name: str, written: list[Parameter], place: str
    ) -> None:
        if not kind:
            raise FeederError(f"{place}: this line continues an element, but none comes before it.")
        if kind == "monitor":
            return
        words = self.words.properties["vsource" if kind == "circuit" else kind]
        parameters, position = [], -1
        for key, value in written:
            if modern := _OLD_NAMES.get((kind, key)):
                self.old_names.add(f"{kind}.{key} as {modern}")
                key, value = modern, _OLD_VALUES.get(bare(value).lower(), value)
            found = words.position(key) if key else position + 1
            if found is None or found >= len(words.words):
                error = _unknown(place, f"a property of {kind}.{name}", key or value, words)
                if not kind.endswith(("control", "controller")) or verb == "batchedit":
                    raise error
                self.script.unread_controls.setdefault(f"{kind}.{name}", str(error))
                continue
            position, key = found, words.words[found]
            if key in _PROGRAM_PROPERTIES and bare(value).lower() not in ("", "none"):
                raise FeederError(
                    f"{place}: {kind}.{name} is modelled by a program, {bare(value)}, and reading "
                    f"a feeder runs none.\nRemove its {key}, and use one of OpenDSS's own models."
                )
            writes = key in _WRITING_PROPERTIES or (
                key == "action"
                and kind in (*SHAPE_KINDS, "energymeter")
                and not bare(value).lower().startswith("n")  # Only Normalize saves nothing.
            )
            if (kind, key) == ("fuse", "action") and value:  # It corrupts OpenDSS's memory.
                key, value = "state", f"[{' '.join([bare(value)] * 3)}]"
            if kind == "linegeometry" and value:
                self._require_conductors(name, key, place)
            if key == "like" and value:
                self.copied = (kind, bare(value).lower())
            if value and not writes:
                vet_value(kind, key, value, place)
                parameters.append(Parameter(key, value))
        self._keep(Command(verb, kind, name, tuple(parameters), place, self.folder))

    def _require_conductors(self, geometry: str, key: str, place: str) -> None:
        if key in ("nconds", "like"):
            self.sized_geometries.add(geometry)
        elif key in _OF_CONDUCTORS and geometry not in self.sized_geometries:
            raise FeederError(f"{place}: give linegeometry.{geometry} its nconds before its {key}.")

    def _redirect(self, parameters: list[Parameter], place: str, returning: bool) -> None:
        names = [bare(value) for _, value in parameters] or [""]
        unquoted = " ".join(names)
        path = find_file(unquoted if find(unquoted, self.folder) else names[0], self.folder, place)
        if len(self.reading) > _MAX_DEPTH or any(path.samefile(file) for file in self.reading):
            raise FeederError(f"{place}: {path.name} redirects to itself. Remove this line.")
        self.tally.add("redirects")
        folder = self.folder
        self.read_file(path)
        self.folder = folder if returning else path.parent

    def _change_folder(self, written: str) -> None:
        folder = find(written, self.folder)
        if folder is not None and folder.is_dir():
            self.folder = folder

    def _set(self, parameters: list[Parameter], place: str) -> None:
        for key, value in parameters:
            option = self.words.options.spell_out(key)
            if option == "frequency" and not self.snapshot:  # That of a harmonic study.
                continue
            if key and option is None:
                raise _unknown(place, "an OpenDSS option", key, self.words.options)
            if option == "defaultbasefrequency" or (
                option in ("frequency", "basefrequency") and self.script.frequency_hz is None
            ):
                self.script.frequency_hz = frequency_hz(value, place)
            elif option == "allowduplicates":
                self.allows_duplicates = is_yes(value)
            elif option == "mode":
                self.snapshot = bare(value).lower().startswith("s")
            elif option == "datapath":
                self._change_folder(bare(value))
            elif option in ("object", "element"):
                self.active, self.copied = self._target(bare(value), place), None
            elif option in _KEPT_OPTIONS and self.has_circuit:
                vet_value("", option, value, place)
                if option.endswith(("iterations", "iter")) and number(value) > _MOST_ITERATIONS:
                    # A model that has no solution would use them all.
                    value = str(_MOST_ITERATIONS)
                self._keep(Command("set", "", "", (Parameter(option, value),), place, self.folder))
            elif option in _LOAD_CHANGING_OPTIONS:
                self.skipped.add(f"set {option}")

    def _locate(self, verb: str, values: list[str], place: str) -> None:
        if verb == "setbusxy":
            with suppress(ValueError, IndexError):
                self.script.coordinates[values[0].lower()] = (float(values[1]), float(values[2]))
            return
        try:
            found = read_coordinates(find_file(values[0] if values else "", self.folder, place))
        except FeederError:
            self.script.problems.append(
                f"The file of bus coordinates, {' '.join(values)}, is missing or unreadable."
            )
            return
        for bus, (first, second) in found.items():
            self.script.coordinates[bus] = (
                (first, second) if verb == "buscoords" else (second, first)
            )


def _unknown(place: str, what: str, word: str, words: Words) -> FeederError:
    nearest = difflib.get_close_matches(word.lower(), words.words, n=1)
    mend = f"Did you mean {nearest[0]}?" if nearest else "Correct it, or start a comment with `!`."
    return FeederError(f"{place}: {word[:60]!r} is not {what}. {mend}")
