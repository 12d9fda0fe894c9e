"""One context of the OpenDSS engine. Only the worker imports this."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from feeder3ph.io.opendss.commands import MAX_ITERATIONS, TOLERANCES
from feeder3ph.io.opendss.syntax import ScriptError, unknown
from feeder3ph.support.arrays import Complexes

_CONTROLS_UNSETTLED = 485  # the engine's error number
# Around the cause, the engine repeats the command and says that it failed.
_BOILERPLATE = re.compile(r"Error \d+ Reported From .*? Error Description: (.*?) Probable Cause: Error in command.*")
_ABSURD_VOLTS = 1e7  # ten times the highest transmission voltage


class UnsettledError(ScriptError):
    """The controls were still acting at their iteration limit."""


class Engine:
    def __init__(self, scratch: Path, announce: Callable[[str], None]) -> None:
        """`announce` takes the place where work is about to start, for the message if the engine never returns."""
        self.scratch, self.announce = scratch, announce
        self.dss = _context()
        self.dss.Basic.DataPath(str(scratch))

    def run(self, *commands: str) -> None:
        try:
            for command in commands:
                self.dss.Text.Command(command)
        except opendssdirect.DSSException as error:
            raise _translated(error) from None

    def clear(self) -> None:
        """Frees the circuit. The wrapper never lets go of the context itself."""
        self.dss.Basic.ClearAll()

    def ask(self, element: str, name: str) -> str:
        self.dss.Circuit.SetActiveElement(element)
        return self.dss.Properties.Value(name)

    def each(self, kind: str) -> Iterator[str]:
        """Makes each enabled element of a class the active one in turn, and gives its full name."""
        self.dss.Circuit.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
            self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if self.dss.CktElement.Enabled():
                yield f"{kind}.{name.lower()}"

    def node_names(self) -> list[str]:
        return [name.lower() for name in self.dss.Circuit.YNodeOrder()]

    def volts(self) -> Complexes:
        return complexes(self.dss.Circuit.YNodeVArray())

    def solve(self, afresh: bool = False) -> bool:
        """Whether a solution converges. The engine's own flag is true of NaN."""
        if afresh:
            self.dss.YMatrix.SolutionInitialized(False)
        self.run("Solve")
        return bool(self.dss.Solution.Converged() and np.isfinite(self.volts()).all())

    def forget_divergence(self) -> None:
        """Keeps a solution that blew up from being the start of the next."""
        if not (abs(self.volts()) < _ABSURD_VOLTS).all():
            self.dss.YMatrix.SolutionInitialized(False)

    def solve_tightly(self, tightest: float = 0.0) -> float | None:
        """Solves as closely as rounding allows, and returns that tolerance, or None if there is no solution."""
        for attempt, tolerance in enumerate(each for each in TOLERANCES if each >= tightest):
            self.run(f"Set Tolerance={tolerance} MaxIterations={MAX_ITERATIONS}")
            if self.solve(afresh=not attempt):
                return tolerance
            if not np.isfinite(self.volts()).all():
                break
        return None


@contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except opendssdirect.DSSException as error:
        raise _translated(error) from None


def _translated(error: Exception) -> ScriptError:
    number, message = error.args
    message = " ".join(message.split())
    cause = found[1] if (found := _BOILERPLATE.fullmatch(message)) else message
    cause = cause.replace("Invalid inline math entry:", "this is not a number:")
    return (UnsettledError if number == _CONTROLS_UNSETTLED else ScriptError)(cause)


def complexes(pairs: Any) -> Complexes:
    return np.array(pairs, float).view(complex)


def _context() -> Any:
    dss = opendssdirect.dss.NewContext()
    for allow in (dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowDOScmd):
        allow(False)
    return dss


@cache
def _specimens() -> Any:
    """A throwaway circuit, since the engine lists a class's properties only through one of its objects."""
    dss = _context()
    dss.Text.Command("New Circuit.specimens")
    dss.Text.Command("New Capacitor.switched")
    return dss


@cache
def command_names() -> list[str]:
    executive = _specimens().Executive
    return [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]


@cache
def option_names() -> list[str]:
    executive = _specimens().Executive
    return [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]


@cache
def property_names(kind: str) -> list[str]:
    dss = _specimens()
    if kind not in (classes := [name.lower() for name in dss.Basic.Classes()]):
        raise unknown("class of element", kind, classes)
    needs = "element=vsource.source capacitor=switched" if kind == "capcontrol" else ""
    with suppress(opendssdirect.DSSException):  # a control complains that it controls nothing
        dss.Text.Command(f"New {kind}.specimen {needs}")
    return [name.lower() for name in dss.Element.AllPropertyNames()]
