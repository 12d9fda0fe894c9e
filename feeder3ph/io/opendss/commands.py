"""The commands that put a dispatch into OpenDSS. A replay and dispatch.dss both run these."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from feeder3ph.io.opendss.records import Injector, Recipe
from feeder3ph.io.opendss.syntax import ScriptError, quoted
from feeder3ph.support.errors import InputError

# The first is the aim. Rounding noise on ungrounded sections can stay above it; the last is still well within 1e-5 pu.
TOLERANCES = (1e-10, 1e-8, 1e-7)
MAX_ITERATIONS = 500
# Wide enough for a load whose kV is wrong by any real transformer's ratio.
ANY_VOLTAGE = "vminpu=1e-6 vlowpu=1e-7 vmaxpu=1e6"
# OpenDSS iterates around each load's admittance at its rated kV. A negative one makes heavy exports diverge, so an
# injection is rated at this many times its voltage, which leaves its constant power as it is.
_RATING_FACTOR = 100


def new_injector(name: str, injector: Injector) -> str:
    connection = f"phases=1 bus1={quoted(injector.bus)} kv={injector.kv * _RATING_FACTOR:.6g}"
    return f"New Load.{name} {connection} model=1 status=fixed {ANY_VOLTAGE} {output(injector)}"


def output(injector: Injector) -> str:
    return f"kw={0.0 - injector.p_kw!r} kvar={0.0 - injector.q_kvar!r}"


def injectors(recipe: Recipe, dispatch: Iterable[Injector], replaced: Sequence[str]) -> list[Injector]:
    """The file's generators that are still held, then the dispatch."""
    gone = {name.lower() for name in replaced}
    return [*(each for each in recipe.held if each.label not in gone), *dispatch]


def resized(loads: Iterable[tuple[str, float, float]]) -> list[str]:
    return [f"Edit {quoted(name)} kw={kw!r} kvar={kvar!r}" for name, kw, kvar in loads]


def _solving(recipe: Recipe) -> list[str]:
    return [
        f"Set Tolerance={recipe.tolerance} MaxIterations={MAX_ITERATIONS * len(TOLERANCES)}",
        "Init",
        "Solve",
        "! Rounding can keep OpenDSS from that tolerance. This goes on from there, to one that it can reach.",
        f"Set Tolerance={TOLERANCES[-1]}",
        "Solve",
    ]


def schedule(feeder: Path, recipe: Recipe, steps: Iterable[tuple[list[Injector], float, list[str], list[str]]]) -> str:
    """Each step has its injectors, its load scale, and the commands that set its controls and its loads."""
    lines: list[str] = []
    before: list[Injector] = []
    for number, (added, load_scale, moves, loads) in enumerate(steps):
        if number:
            changed = ((k, new) for k, (old, new) in enumerate(zip(before, added, strict=True), 1) if new != old)
            lines += ["", f"! Step {number}.", *moves, f"Set LoadMult={load_scale!r}", *loads]
            lines += [f"Edit Load.{recipe.prefix}_{k} {output(each)}" for k, each in changed]
        else:
            lines += script(feeder, recipe, added, load_scale, moves).split("\n")[: -1 - len(_solving(recipe))]
            lines += [
                "! Each step is solved, and then sampled by the feeder's monitors and meters.",
                "",
                "! Step 0.",
                *loads,
            ]
        lines += ["BuildY", *(line for line in _solving(recipe) if line[0] != "!"), "Sample"]
        before = added
    return "\n".join(lines) + "\n"


def _frozen(feeder: Path, recipe: Recipe) -> list[str]:
    try:
        path = quoted(str(feeder))
    except ScriptError as error:
        raise InputError(f"{feeder}: {error}") from None
    return [
        "Clear",
        f"Set DefaultBaseFrequency={recipe.frequency:g}",
        *([f"! The commands of {path}, which OpenDSS might not read as it is saved."] * bool(recipe.transcript)),
        *(recipe.transcript or [f"Redirect {path}"]),
        "",
        "! Controls stay as the feeder settled, and loads keep their declared model at every voltage.",
        *recipe.commands,
    ]


def restated(feeder: Path, recipe: Recipe, changes: Iterable[str]) -> str:
    head = "! A state that feeder3ph estimated. Compile this file in OpenDSS to reproduce its voltages."
    loads = "", "! Each phase of each load and generator, at its estimated power and voltage.", "Set LoadMult=1"
    solving = f"Set MaxIterations={MAX_ITERATIONS}", "Init", "Solve"
    return "\n".join([head, *_frozen(feeder, recipe), *loads, *changes, "", *solving, ""])


def script(feeder: Path, recipe: Recipe, added: Sequence[Injector], load_scale: float, moves: Sequence[str]) -> str:
    lines = [
        "! A dispatch from feeder3ph. Compile this file in OpenDSS to reproduce its voltages.",
        *_frozen(feeder, recipe),
        f"Set LoadMult={load_scale!r}",
        *["", "! The taps and capacitors as they were decided.", *moves] * bool(moves),
        "",
        "! Each injection is a negative constant-power load. Its kV is inflated only to help OpenDSS converge.",
        # !a escapes line breaks, so that a name cannot leave its comment.
        *(f"{new_injector(f'{recipe.prefix}_{k}', each)}  ! {each.label!a}" for k, each in enumerate(added, 1)),
        "",
        *_solving(recipe),
    ]
    return "\n".join(lines) + "\n"
