"""Private OpenDSS engines, so that no two feeders, threads or libraries share a circuit."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import opendssdirect

from networks.arrays import Complexes

WHOLE_MATRIX = 1
"""What `BuildYMatrix` takes, to build more than the series elements' part."""

Dss = Any

# OpenDSSDirect never frees a context, so those that have been used are kept for the next user.
_idle: list[Dss] = []
_creating = threading.Lock()


def acquire() -> Dss:
    """An empty OpenDSS context that nobody else holds. Hand it back with `release`."""
    with suppress(IndexError):
        return _idle.pop()

    # A new context would move the process to the folder in which OpenDSS was first imported.
    with _creating:
        allowed = opendssdirect.Basic.AllowChangeDir()
        opendssdirect.Basic.AllowChangeDir(False)
        try:
            return opendssdirect.NewContext()
        finally:
            opendssdirect.Basic.AllowChangeDir(allowed)


def release(dss: Dss) -> None:
    """Free a context's circuit, and keep the context for reuse."""
    dss.Basic.ClearAll()
    _idle.append(dss)


@contextmanager
def private_context() -> Iterator[Dss]:
    """An empty OpenDSS context for the length of a `with` block."""
    dss = acquire()
    try:
        yield dss
    finally:
        release(dss)


def each(interface: Any) -> Iterator[str]:
    """Make each enabled element of an interface such as `dss.Lines` active, and yield its name."""
    more = interface.First()
    while more:
        yield interface.Name()
        more = interface.Next()


def enabled_names(dss: Dss, *kinds: str) -> list[str]:
    """The enabled elements of these classes, as "class.name"."""
    found = []
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if dss.CktElement.Enabled():
                found.append(f"{kind}.{name}")
    return found


def query(dss: Dss, element: str, name: str) -> str:
    """The value of an element's property, as text."""
    dss.Circuit.SetActiveElement(element)
    return str(dss.Properties.Value(name))


def complexes(pairs: Any) -> Complexes:
    """OpenDSS's alternating real and imaginary parts as complex numbers."""
    return np.asarray(pairs, dtype=np.float64).view(np.complex128)
