"""Looks up the names that a study uses in a network."""

from collections import defaultdict
from collections.abc import Collection

from feeder3ph.network.grounding import nominal_between
from feeder3ph.network.model import Network, Terminal
from feeder3ph.study.faults import Faults, Key, shown
from feeder3ph.study.patterns import matches


class Names:
    """An index of one network. A look-up that fails adds a fault and returns nothing."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.node_bus: list[int] = network.node_bus.tolist()
        self.node_phase: list[int] = network.node_phase.tolist()
        # For each bus, its nodes by their number.
        self.phases: list[dict[int, int]] = [{} for _ in network.buses]
        self.neutrals: list[dict[int, int]] = [{} for _ in network.buses]
        for node in network.node_phase.argsort(kind="stable").tolist():
            (self.neutrals if network.neutral[node] else self.phases)[self.node_bus[node]][self.node_phase[node]] = node
        self.buses = {bus.name.lower(): index for index, bus in enumerate(network.buses)}
        self.branches = {branch.name.lower(): index for index, branch in enumerate(network.branches)}
        self.branch_buses = [{self.node_bus[node] for node in branch.nodes.tolist()} for branch in network.branches]
        self.terminals: dict[str, list[Terminal]] = defaultdict(list)
        for terminal in network.terminals:
            self.terminals[terminal.name.lower()].append(terminal)
        self._dead_buses = {bus.lower() for bus, _ in network.dead_nodes}
        self._left_out = {entry.split()[0].rstrip(":").lower() for entry in network.left_out}

    def nominal(self, node: int, other: int) -> float:
        network = self.network
        return nominal_between(node, other, network.voltages, network.neutral, network.floating, network.off_centre)

    def is_left_out(self, element: str) -> bool:
        return element.lower() in self._left_out

    def is_control(self, name: str, kind: str, key: Key, faults: Faults) -> bool:
        """Adds a fault if a RegControl or CapControl was named in place of the element of this `kind` that it moves."""
        for entry in self.network.frozen:
            control, _, moved = entry.partition(": ")
            if moved.startswith(f"{kind}.") and name.lower() in (control, control.partition(".")[2]):
                faults.add(key, f"{control} is a control; name the {kind} that it moves, {shown(moved.split()[0])}")
                return True
        return False

    def bus(self, name: str, key: Key, faults: Faults) -> int | None:
        if name.lower() in self.buses:
            return self.buses[name.lower()]
        if name.lower() in self._dead_buses:
            faults.add(key, f"bus {shown(name)} is cut off from the supply; choose another, or connect it")
        else:
            faults.unknown(key, "bus", name, self.buses)
        return None

    def matching(self, pattern: str, known: Collection[str], kind: str, key: Key, faults: Faults) -> list[str]:
        """The `known` elements that a name, or the start of one followed by *, stands for."""
        name = pattern.lower()
        found = matches(name, known)
        if not found and self.is_left_out(name):
            faults.add(key, f"{pattern} is open, out of service or cut off from the supply; remove it from the study")
        elif not found:
            faults.unknown(key, kind, pattern, known)
        return found
