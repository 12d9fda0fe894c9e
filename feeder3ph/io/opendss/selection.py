"""The reports that move OpenDSS's active element, which a later `~` edits. They are skipped, but that effect is not."""

from collections.abc import Sequence

from feeder3ph.io.opendss.syntax import Parameter, expand

COMMANDS = frozenset({"?", "dump", "formedit", "nodelist", "visualize", "save", "show", "allpceatbus", "allpdeatbus"})
_VISUALIZE = "what", "element"


def walks(verb: str, parameters: Sequence[Parameter]) -> bool:
    """Whether it goes through a class's elements, and leaves active the one at which it happens to stop."""
    first = parameters[0].value.lower() if parameters else ""
    if verb == "show":
        return len(first) > 1 and "elements".startswith(first) and len(parameters) > 1
    return verb in ("save", "allpceatbus", "allpdeatbus") or (verb == "dump" and first.endswith("*"))


def named(verb: str, parameters: Sequence[Parameter]) -> str:
    """The element that it selects, if any."""
    if verb == "visualize":
        names = (expand(each.name, _VISUALIZE) if each.name else _VISUALIZE[k > 0] for k, each in enumerate(parameters))
        return next((each.value for each, name in zip(parameters, names, strict=True) if name == "element"), "")
    first = parameters[0].value if parameters and verb != "show" else ""
    if verb == "?":  # Class.name.property
        return first.rpartition(".")[0]
    return first if "." in first or verb != "dump" else ""
