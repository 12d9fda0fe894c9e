"""What an estimate takes as known, and what it does not.

The state x is complex: the node voltages V, the t = 1 that multiplies the sources' EMF, and the current J of each
terminal. Kirchhoff's law, Y V - I t + Aᵀ J = 0, is all that holds it. No load model does.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from feeder3ph.io.inputs import Inputs
from feeder3ph.io.matpower.state import stated_generation
from feeder3ph.network.grounding import components
from feeder3ph.network.model import GROUND, Network, Term, Terminal
from feeder3ph.network.ports import incidence
from feeder3ph.study.binding.names import Names
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import imaginary_part, real_part, real_split, scaled_rows

# A terminal that the script leaves idle still has a size: this share of the mean, or of the base without any load.
LEAST_SIZE, LEAST_MEAN = 0.05, 1e-3
SHORTFALL = 3.0  # makes a generator's share of the shortfall about one sigma of its forecast
LEAST_LEAKAGE = 1e-15  # per unit


class System:
    """A network whose terminals are all that may draw a current. Powers are per unit, into each terminal."""

    def __init__(self, network: Network, ratings: Iterable[float] = ()) -> None:
        """`ratings` are those of the last terminals, where the network does not have them."""
        self.network, self.names, terminals = network, Names(network), network.terminals
        self.first_current = network.size + 1
        self.states = self.first_current + len(terminals)
        self.node, self.other = np.array([(each.node, each.other) for each in terminals], int).reshape(-1, 2).T
        self.across = incidence(self.node, self.other, self.states)
        self.nominal = np.array([each.nominal for each in terminals])
        self.elements: dict[str, list[int]] = defaultdict(list)
        for number, terminal in enumerate(terminals):
            self.elements[terminal.name.lower()].append(number)
        volts = abs(self.across[:, : network.size] @ network.voltages).tolist()
        self.scripted = np.array([self._drawn(*pair) for pair in zip(terminals, volts, strict=True)], complex)
        rated, given = np.array([(each.rating_kva or 0) / network.base_kva for each in terminals]), list(ratings)
        rated[len(rated) - len(given) :] = given
        size = np.maximum(abs(self.scripted), rated)
        self.size: Reals = np.maximum(size, LEAST_SIZE * (size.mean() if size.any() else LEAST_MEAN))

    @classmethod
    def of(cls, inputs: Inputs, metered: Iterable[str] = ()) -> "System":
        """The file's own loads and generators, and those of the study's other DERs and bids that are `metered`."""
        study, wanted = inputs.study, {name.lower() for name in metered}
        network = inputs.case.frozen().network
        if inputs.feeder:  # with the generators that the study dispatches
            network = replace(network, terminals=inputs.feeder.network.terminals)
        added, ratings = [], []
        if inputs.feeder is None:
            node = {bus.name: number for number, bus in enumerate(network.buses)}
            for name, bus, kva in stated_generation(Path(study.feeder)):
                if bus in node:
                    added.append(Terminal(name, node[bus], GROUND, (Term(-kva / network.base_kva, 0.0, False),)))
            # A case's set points are often placeholders. None counts as smaller than the mean, and any may have to
            # make up what they leave of the load.
            powers = np.array([each.terms[0].power for each in added])
            short = powers.sum() + network.load_scale * sum(each.terms[0].power for each in network.terminals)
            ratings = [max(abs(powers).mean(), SHORTFALL * short.real / len(added))] * len(added)
        wanted -= {(der.name or "").lower() for der in study.der if der.element}
        wanted -= {each.name.lower() for each in (*network.terminals, *added)}
        wanted -= {each.name.lower() for each in network.branches}
        for offer in inputs.case.offers:
            if offer.der.lower() in wanted:
                added.append(Terminal(offer.der, offer.node, offer.other, (), offer.nominal))
                ratings.append(max(abs(offer.p_min_kw), abs(offer.p_max_kw), offer.q_max_kvar) / network.base_kva)
        return cls(replace(network, terminals=(*network.terminals, *added)), ratings)

    def _drawn(self, terminal: Terminal, volts: float) -> complex:
        scale = self.network.load_scale
        return sum(power * volts**exponent * (scale if scales else 1) for power, exponent, scales in terminal.terms)

    def state(self, voltages: Complexes, powers: Complexes) -> Complexes:
        """It need not obey Kirchhoff's law. It has extended precision, since a switch's current is 1e7 times ΔV."""
        across = self.across[:, : self.network.size] @ voltages
        currents = np.divide(powers, across, out=np.zeros(len(across), complex), where=across != 0).conj()
        return np.r_[voltages, 1, currents].astype(np.clongdouble)

    def powers(self, state: Complexes) -> Complexes:
        return ((self.across @ state) * state[self.first_current :].conj()).astype(complex)

    def _sections(self) -> Indices:
        """For each node, the first of its ungrounded section, or else itself."""
        network, links = self.network, []
        floats, base_kv = np.r_[network.floating, False], [network.buses[bus].base_kv for bus in network.node_bus]
        for nodes in (*(each.nodes for each in network.branches), *np.c_[self.node, self.other]):
            pairs = combinations(nodes[floats[nodes]].tolist(), 2)
            links += [(first, second) for first, second in pairs if base_kv[first] == base_kv[second]]
        return components(network.size, links)

    @cached_property
    def laws(self) -> tuple[Sparse, Reals]:
        """Every state's linear equations, as real rows on (Re x, Im x) and their values."""
        network, size = self.network, self.network.size
        kirchhoff = sp.hstack(
            [network.admittance, sp.csr_array(-network.norton_currents[:, None]), self.across[:, :size].T], "csr"
        )
        first, scale = self._sections(), 1 / np.sqrt(abs(network.admittance.diagonal()) + 1)
        if len(joined := np.flatnonzero(first != np.arange(size))):
            # Only leakage holds an ungrounded section's level, and in double precision its rows would hide that.
            # So the first becomes the sum of them all, in which the rest cancels.
            sums = sp.csr_array((np.ones(len(joined)), (first[joined], joined)), shape=(size, size))
            kirchhoff, heads = sp.csr_array(kirchhoff + sums @ kirchhoff), np.unique(first[joined])
            scale[heads] = 1 / np.maximum(abs(kirchhoff[heads]).sum(axis=1), LEAST_LEAKAGE)
        kirchhoff = scaled_rows(scale, kirchhoff)
        pick = sp.eye_array(self.states, format="csr")
        both = real_split(sp.vstack([pick[[size]], kirchhoff]))
        rows = [real_part(both), imaginary_part(both)]
        if not network.sources:  # the reference keeps its angle
            reference = network.reference or 0
            turned = pick[[reference]] * np.exp(-1j * np.angle(network.voltages[reference]))
            rows.append(imaginary_part(real_split(turned)))
        matrix = sp.vstack(rows, format="csr")
        return matrix, np.r_[1.0, np.zeros(matrix.shape[0] - 1)]
