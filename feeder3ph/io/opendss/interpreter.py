"""Runs a feeder's scripts, one vetted command at a time.

The engine never opens a user's file. We follow each Redirect, expand variables and abbreviations, hand it decoded
copies of data files, and pass on only the commands that shape the circuit.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from feeder3ph.io.opendss import selection, syntax
from feeder3ph.io.opendss.engine import (
    Engine,
    UnsettledError,
    command_names,
    option_names,
    property_names,
    translated_errors,
)
from feeder3ph.io.opendss.paths import locate, tails
from feeder3ph.io.opendss.syntax import Parameter, ScriptError
from feeder3ph.io.text import Text, decode, read_bytes, read_text
from feeder3ph.support.errors import InputError

# Each is far above the largest public feeders, which nest 3 deep and read about 100 files and 3 MB.
MAX_DEPTH = 32
MAX_FILES = 20_000
MAX_TOTAL_BYTES = 2**30
MAX_VALUE_CHARACTERS = 2**20  # of a variable: one defined by itself doubles on every line
MAX_TIME_STEPS = 1440  # a day by the minute


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Any other command only reports, plots or writes, and is skipped.
_PASSED = _words(
    "select enable disable reset open close next calcvoltagebases setkvbase buildy init allocateloads "
    "makebuslist makeposseq reduce interpolate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions "
    "_solvedirect _solvepflow setloadandgenkv setbusxy updatestorage obfuscate reprocessbuses cleanup finishtimestep "
    "remove"
)
_REFUSED = {
    "doscmd": "runs a program, which a feeder may not do",
    "capacity": "searches over the load level: set LoadMult instead",
    "estimate": "allocates loads and writes files: use AllocateLoads instead",
    "newactor": "starts a second engine",
    "clone": "starts a second engine",
}
_OUTPUT_OPTIONS = _words(
    "editor tracecontrol demandinterval diverbose casename log recorder overloadreport voltexceptionreport showexport "
    "querylog registryupdate dssvisualizationtool showreports parallel activeactor cpu concatenatereports"
)
_LIBRARIES = _words("usermodel shaftmodel dynadll")
_DATA_FILES = _words("csvfile pqcsvfile sngfile dblfile")
_DROPPED = _words("debugtrace memorymapping")
_SENSITIVE = _LIBRARIES | _DATA_FILES | _DROPPED | {"action"}
# The first letters of the actions that write no file: normalize; allocate, clear, reduce, take.
_QUIET_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "acrt"}
# Solution modes, by the letters that tell them apart. The others are fault, harmonic, dynamic and statistical studies.
_POWER_FLOW_MODE = re.compile(r"s|da|du|di|d$|y|t", re.IGNORECASE)
_OTHER_MODE = re.compile(r"f|h|dy|m|l|p", re.IGNORECASE)
_NEEDS_REWRITING = re.compile(r"""@|[(\[{"']\s*[A-Za-z]+\s*=""")
# The engine takes the digits after the comma for the next property's value.
_DECIMAL_COMMA = re.compile(r"(?<!\S)\w+=[-+]?\d+,\d+(?!\S)")
_INDENTED_COMMENT = re.compile(r"^[ \t]+/\*", re.MULTILINE)  # which OpenDSS takes for a command
_COPY = re.compile(r"(?<==)data\d+_copy")
_VARIABLE = re.compile(r"(?<![^\s=,(\[{\"'|])@[^\s.^=,)\]}\"'|]+")
_Content = TypeVar("_Content", bytes, str, Text)


class Interpreter:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.warnings: list[str] = []
        self.scripts: list[Path] = []
        self.files: list[Path] = []  # the scripts and their data files, in the order of reading
        self.idle_edits: list[str] = []  # the engine passes over them in silence
        self.decimal_commas: list[str] = []
        self.moved: list[str] = []  # files read in place of those on a Windows drive
        self.other_mode = ""  # a study that is no power flow: the engine never enters one
        self.transcript: list[str] = []  # the commands that were run, naming the user's own data files
        self.portable = True  # whether OpenDSS by itself would find these files, and read them as we do
        self._originals: dict[str, Path] = {}  # of the data files' copies
        self._folder = Path()
        self._place = ""
        self._selection_lost = ""  # the skipped command after which we cannot tell the active element
        self._open: list[Path] = []
        self._variables: dict[str, Parameter] = {}
        self._bytes = self._time_steps = 0

    def run_file(self, path: Path) -> None:
        if path in self._open:
            circle = [each.name for each in self._open[self._open.index(path) :]]
            raise ScriptError(f"circular Redirect: {' -> '.join([*circle, path.name])}")
        if len(self._open) == MAX_DEPTH:
            raise ScriptError(f"scripts are nested more than {MAX_DEPTH} deep")
        text = self._load(decode, path)
        self._open.append(path)
        self.scripts.append(path)
        self._folder = path.parent
        place = ""
        try:
            with translated_errors():
                for number, line in syntax.lines(text.content):
                    place = self._place = f"{path}, line {number}"
                    self.engine.announce(place)
                    self._run_line(line)
        except ScriptError as error:
            doubts = text.doubts([(number, syntax.uncommented(line))]) if place else []
            raise InputError(f"{place}: {error}", *doubts) from None
        doubts = text.doubts((number, syntax.uncommented(line)) for number, line in syntax.lines(text.content))
        self.warnings += doubts
        self.portable &= not (doubts or text.wide or _INDENTED_COMMENT.search(text.content))
        self._open.pop()

    def _run(self, command: str) -> None:
        quote = "'" if '"' in command else '"'
        self.transcript.append(_COPY.sub(lambda copy: self._original(copy[0], quote), command))
        self.engine.run(command)

    def _original(self, copy: str, quote: str) -> str:
        return syntax.quoted(str(self._originals[copy]), quote) if copy in self._originals else copy

    def _locate(self, name: str, suffix: str = "") -> Path:
        path = locate(name, self._folder, suffix)
        self.portable &= os.path.exists(self._folder / name)
        return path

    def _locate_file(self, name: str, suffix: str = "") -> Path:
        """As `_locate`, but a file that was saved on a Windows drive may have come along with the script."""
        for tail in tails(name):
            with suppress(ScriptError):
                if (path := locate(tail, self._folder, suffix)).is_file():
                    self.portable = False
                    self.moved.append(f'{path} for "{name}"')
                    return path
        return self._locate(name, suffix)

    def _run_line(self, line: str) -> None:
        head, rest = syntax.first(line)
        if head.name:  # Class.name.property=value, where the class and the name may be left out
            target, _, name = head.name.rpartition(".")
            self._edit("edit" if target else "more", target, f"{head._replace(name=name)} {rest}")
            return
        word = self._substitute(head).value.lower()
        verb = syntax.expand(word, command_names()) if word else None
        match verb:
            case None:
                raise syntax.unknown("command", word, command_names())
            case "new" | "edit" | "batchedit":
                subject, rest = syntax.first(rest)
                if not subject.value or not "object".startswith(subject.name):
                    raise ScriptError(f"{verb.capitalize()} must be followed by Class.name")
                self._edit(verb, self._substitute(subject).value, rest)
            case "more" | "m" | "~":
                self._edit("more", "", rest)
            case "redirect" | "compile":
                folder, path = self._folder, self._locate_file(self._argument(rest), ".dss")
                self.run_file(path)
                self._folder = folder if verb == "redirect" else path.parent
            case "cd":
                self._change_folder(self._argument(rest))
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set(rest)
                self._solve()
            case "var":
                self._variables.update((each.name, each) for each in self._parameters(rest))
            case "buscoords" | "latlongcoords":
                self._read_coordinates(verb, self._argument(rest))
            case "clear" | "clearall":
                self.other_mode = ""
                self._run("clear")
            case _ if verb in _REFUSED:
                raise ScriptError(f'the command "{verb}" {_REFUSED[verb]}')
            case _ if verb in _PASSED:
                with suppress(UnsettledError):
                    self._run(f"{verb} {_join(self._parameters(rest))}")
                if verb == "select":
                    self._selection_lost = ""
            case _ if verb in selection.COMMANDS:
                self._select(verb, list(self._parameters(rest)))

    def _select(self, verb: str, parameters: list[Parameter]) -> None:
        """Skips a report, but leaves active the element that it would, which a later ~ edits."""
        if selection.walks(verb, parameters):
            self._selection_lost = f'"{verb}" ({self._place})'
        elif element := selection.named(verb, parameters):
            try:
                self.engine.run(query := f"? {Parameter('', f'{element}.enabled')}")
            except ScriptError:
                self._selection_lost = f'"{verb}" of {element}, which does not exist ({self._place})'
            else:
                self.transcript.append(query)
                self._selection_lost = ""

    def _edit(self, verb: str, target: str, properties: str) -> None:
        kind, dot, name = target.partition(".")
        if self._selection_lost and not dot:
            raise ScriptError(
                f"it is unclear which element this edits after {self._selection_lost}: write Edit Class.name"
            )
        self._selection_lost = ""
        if not dot:
            kind, name = self.engine.dss.ActiveClass.ActiveClassName(), target
        kind = kind.lower()
        names = property_names("vsource" if kind == "circuit" else kind)
        if "," in properties and (found := _DECIMAL_COMMA.search(syntax.uncommented(properties))):
            self.decimal_commas.append(f"{found[0]} ({self._place})")
        if not _SENSITIVE.isdisjoint(names):
            properties = _join(self._vet(kind, syntax.named(self._parameters(properties), names, f"{kind} property")))
        elif _NEEDS_REWRITING.search(properties):
            properties = _join(map(self._inline_file, self._parameters(properties)))
        self._run(f"{verb} {Parameter('', f'{kind}.{name}') if target else ''} {properties}")
        if verb == "edit" and self.engine.dss.Element.Name().lower() != f"{kind}.{name.lower()}":
            self.idle_edits.append(f"{kind}.{name} ({self._place})")

    def _vet(self, kind: str, properties: Iterable[Parameter]) -> Iterator[Parameter]:
        for each in properties:
            if each.name in _LIBRARIES:
                if each.value.lower() != "none":
                    raise ScriptError(f"{each} loads a library, which a feeder may not do: use a built-in model")
            elif each.name in _DATA_FILES:
                yield self._copy(each)
            elif each.name == "action" and kind in _QUIET_ACTIONS:
                if each.value[0].lower() in _QUIET_ACTIONS[kind]:
                    yield each
            elif each.name not in _DROPPED:
                yield self._inline_file(each)

    def _set(self, options: str) -> None:
        for option in syntax.named(self._parameters(options), option_names(), "option"):
            if option.name == "datapath":
                self._change_folder(option.value)
            elif option.name == "mode":
                self.other_mode = option.value.lower() if _OTHER_MODE.match(option.value) else ""
                if _POWER_FLOW_MODE.match(option.value):
                    self._run(f"set {option}")
                elif not self.other_mode:
                    raise ScriptError(f"{option} is not a mode in which a feeder can be read")
            elif option.name not in _OUTPUT_OPTIONS:
                self._run(f"set {self._inline_file(option)}")
                if option.name in ("object", "element"):
                    self._selection_lost = ""

    def _solve(self) -> None:
        if self.other_mode:
            self.warnings.append(f"{self._place}: the study in {self.other_mode} mode was not run")
            return
        solution = self.engine.dss.Solution
        if (mode := solution.ModeID().lower()) not in ("snap", "direct"):
            self._time_steps += max(solution.Number(), 1)
            if self._time_steps > MAX_TIME_STEPS:
                raise ScriptError(
                    f"this {mode} simulation takes the script to {self._time_steps} time steps, and the limit is "
                    f"{MAX_TIME_STEPS}: only a snapshot is needed, so give a script without this Solve"
                )
        self.transcript.append("solve")
        # Only the last solution has to succeed, and that one is ours.
        with suppress(UnsettledError):
            if not self.engine.solve():
                self.engine.forget_divergence()

    def _change_folder(self, name: str) -> None:
        try:
            self._folder = self._locate(name)
        except ScriptError:  # usually the author's own folder for reports
            self.portable = False
            self.warnings.append(f'{self._place}: there is no folder "{name}", so files are sought in {self._folder}')

    def _read_coordinates(self, verb: str, name: str) -> None:
        try:
            self.engine.run(f"{verb} {self._copy(Parameter('', name))}")
        except ScriptError as error:  # they only draw the map
            self.portable = False
            self.warnings.append(f"{self._place}: bus coordinates were not read: {error}")

    def _inline_file(self, parameter: Parameter) -> Parameter:
        """An array may be read from a file: mult=(file=shape.csv column=2)."""
        if "=" not in parameter.value:
            return parameter
        inner, rest = syntax.first(parameter.value)
        kind = syntax.expand(inner.name, ("file", "dblfile", "sngfile")) if inner.name else None
        return parameter._replace(value=f"{self._copy(inner._replace(name=kind))} {rest}") if kind else parameter

    def _copy(self, parameter: Parameter) -> Parameter:
        """The parameter, naming a clean copy of its file in the engine's own folder."""
        path, binary = self._locate_file(parameter.value), parameter.name in ("dblfile", "sngfile")
        content = self._load(read_bytes, path) if binary else self._load(read_text, path).encode()
        name = f"data{len(self.files)}_copy"
        self._originals[name] = path
        (self.engine.scratch / name).write_bytes(content)
        return Parameter(parameter.name, name)

    def _load(self, read: Callable[[Path], _Content], path: Path) -> _Content:
        try:
            content = read(path)
        except InputError as error:
            if self._open:
                raise ScriptError(str(error)) from None
            raise
        self.files.append(path)
        self._bytes += len(content.content if isinstance(content, Text) else content)
        if len(self.files) > MAX_FILES or self._bytes > MAX_TOTAL_BYTES:
            raise ScriptError(f"the feeder reads more than {MAX_FILES} files or {MAX_TOTAL_BYTES >> 20} MB")
        return content

    def _argument(self, text: str) -> str:
        for parameter in self._parameters(text):
            return parameter.value
        raise ScriptError("the name of a file is missing")

    def _parameters(self, text: str) -> Iterator[Parameter]:
        return map(self._substitute, syntax.parameters(text))

    def _substitute(self, parameter: Parameter) -> Parameter:
        if "@" not in parameter.value:
            return parameter
        if whole := self._variables.get(parameter.value.lower()):
            return Parameter(parameter.name, whole.value, parameter.quote or whole.quote)
        values = {}
        size = 0
        for name in _VARIABLE.findall(parameter.value):
            values[name] = self._variables.get(name.lower(), Parameter("", name)).value
            size += len(values[name])
        if size > MAX_VALUE_CHARACTERS:
            raise ScriptError(f"variables expand to more than {MAX_VALUE_CHARACTERS} characters")
        return parameter._replace(value=_VARIABLE.sub(lambda found: values[found[0]], parameter.value))


def _join(parameters: Iterable[Parameter]) -> str:
    return " ".join(map(str, parameters))
