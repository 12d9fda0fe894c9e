"""A lower bound on the cost, from the lifted problem on the areas' blocks.

It holds over the *domain*: the states in which no terminal carries more than REACH times its current, and no node has
more than HEADROOM times its voltage. That current is the estimate's, or that of its size at nominal voltage if this is
more; the voltage is the estimate's, or 1 pu. The domain bounds the blocks' traces, which the safe bound needs.

Powers and squared voltages are linear in the blocks, and each reading of one is a soft row. The other kinds get a row
that costs no more than they do. Only states that fit as well as the estimate matter, and in those every residual is
within R = √cost of its sigmas, so a magnitude a that is read as z lies below z + R σ. Then

    |z - a| = |z² - a²| / (z + a) ≥ |z² - a²| / (2 z + R σ),        |z - arg V| ≥ |Im(V t̄ exp(-j z))| / max |V|.

A MATPOWER case's blocks hold only voltages. There each terminal's power is a pair of variables, and its amps are left
out, which can only lower the bound.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.areas import Layout
from feeder3ph.decomposition.coordinates import Coordinates, clique_coordinates
from feeder3ph.decomposition.currents import CurrentCoordinates, current_coordinates
from feeder3ph.estimation.quantities import Quantities
from feeder3ph.estimation.system import System
from feeder3ph.formulation.controls import Inputs
from feeder3ph.formulation.draws import Draws
from feeder3ph.formulation.forms import CurrentModel, VoltageModel
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.offers import Offers
from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.network.elements import conductors
from feeder3ph.network.model import Branch, Network, Source
from feeder3ph.network.ports import Ports, PowerLaw, pair
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.discs import SAFETY_FACTOR, Enclosure
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.lifting import Lifted
from feeder3ph.relaxation.relaxed import Point, Relaxation
from feeder3ph.solvers.blocks import Solver
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import real_split, scaled_rows

REACH, HEADROOM = 3.0, 1.25
READING = Kind.LIMIT  # the kind of the soft rows


def _with_references(network: Network, nodes: Indices) -> tuple[Network, Indices]:
    """An angle is a product with t, or with the reference's voltage. An element that conducts nothing brings the two
    into one area. Returns the site of each node's."""
    first, nothing = len(network.branches) + len(network.sources), np.zeros((2, 2), complex)
    if network.sources:
        added = (Source("", np.array([node]), nothing[:1, :1], nothing[0, :1]) for node in nodes)
        return replace(network, sources=(*network.sources, *added)), first + np.arange(len(nodes))
    links = (Branch("", np.array([node, network.reference or 0]), nothing, np.arange(2)) for node in nodes)
    return replace(network, branches=(*network.branches, *links)), first + np.arange(len(nodes))


class FitModel(Model):
    """As much of a model as areas and coordinates need. Each terminal is a draw, and none obeys a law."""

    forms: Sparse  # the system's state from this model's
    point: Complexes  # the estimate as this model's state
    values: Reals  # and as its variables

    def __init__(self, system: System, size: Reals, readings: Quantities, state: Complexes, cost: float) -> None:
        self.system, self.estimate, self.unit = system, state.astype(complex), max(cost, 1.0)
        node = np.array([term.node for term in readings.terms], int)
        element = np.array([term.element for term in readings.terms], int)
        is_angle = readings.is_angle[readings.owner]
        angled, which = np.unique(node[is_angle], return_inverse=True)
        self.network, sites = _with_references(system.network, angled)
        self.conductors, self.ports, self.offers = conductors(self.network), Ports.of(self.network), Offers.of(())
        self.ceiling = HEADROOM * np.maximum(abs(self.estimate[: self.network.size]), 1)
        self.amps = np.maximum(size / system.nominal, abs(self.estimate[system.first_current :]))
        self.draws = self._draws()
        self._measure()
        self.states, self.total_rating = self.first_input, float(self.draws.rating.sum()) or 1.0
        self.inputs = Inputs.of(self.network, self.conductors, self.first_input, self.total_rating)
        builder = Builder(Program.empty(self.states))
        self._laws(builder)
        element[is_angle] = sites[which]
        self._readings(builder, readings, np.where(element < 0, self.bus_site(node), element), np.sqrt(cost))
        self.program = builder.build()

    def _draws(self) -> Draws:
        """A terminal that alone ties a point to earth has its admittance folded into the network, as in a solve."""
        system, ports, none = self.system, self.ports, np.zeros(0, int)
        port = np.array([ports.index[pair(*ends)] for ends in zip(system.node, system.other, strict=True)], int)
        floats, rating = np.r_[self.network.floating, False], self.amps * system.nominal
        earthing = (floats[system.node] != floats[system.other]) + 0j
        shunt = np.bincount(port, earthing.real * rating / system.nominal**2, len(ports)) + 0j
        law, supply = PowerLaw(len(port), none, np.zeros(0, complex), np.zeros(0)), sp.csr_array((len(port), 0))
        return Draws(port, rating, system.nominal, law, 0 * earthing, supply, shunt, earthing, none, none, none)

    @abstractmethod
    def _laws(self, builder: Builder) -> None:
        """Write what holds in the whole domain, and set the attributes above."""

    @abstractmethod
    def _reference(self) -> tuple[int, complex, float]:
        """The state that angles are measured against, its direction, and a bound on its size."""

    @abstractmethod
    def coordinates(self, layout: Layout) -> Coordinates: ...

    @abstractmethod
    def traces(self, coordinates: Coordinates) -> Reals:
        """For each area, a bound on |z|² in the domain."""

    @abstractmethod
    def powers(self, point: Point) -> Complexes:
        """Each terminal's, at a solution of the relaxation."""

    def _constants(self, left: Sparse, right: Sparse) -> Complexes:
        """What each term has beside its products and variables."""
        return np.zeros(left.shape[0], complex)

    def _terms(self, builder: Builder, rows: Indices, left: Sparse, right: Sparse, site: Indices) -> None:
        """Add each term, given on the system's state, to its row."""
        builder.on_products(rows, builder.products(left @ self.forms, right @ self.forms, site))

    def _readings(self, builder: Builder, readings: Quantities, site: Indices, reach: float) -> None:
        owner, angle, magnitude = readings.owner, readings.is_angle, readings.is_magnitude
        read, sigma, reach = np.maximum(readings.value, 0), readings.sigma, max(reach, 1.0)
        node = np.array([each.terms[0].node for each in readings.listed], int)
        ceiling, volts = self.ceiling.copy(), readings.of_kind("v_pu")
        np.minimum.at(ceiling, node[volts], (read + reach * sigma)[volts])
        reference, turn, most = self._reference()
        target = np.select([angle, magnitude], [0, read**2], readings.value)
        angle_sigma = np.radians(sigma) * ceiling[node] * most
        self.sigma = np.select([angle, magnitude], [angle_sigma, sigma * (2 * read + reach * sigma)], sigma)
        turned = np.where(angle, -1j * np.exp(-1j * np.radians(readings.value)) * turn, 1)[owner]
        against = sp.eye_array(readings.states, format="csr")[np.full(len(owner), reference)]
        right = scaled_rows(1.0 * angle[owner], against) + scaled_rows(1.0 * ~angle[owner], readings.right)
        left, held = scaled_rows(turned, readings.left), np.ones(len(readings), bool)
        if not self.network.sources:
            held[owner] = ~magnitude[owner] | (abs(right[:, self.system.first_current :]).sum(axis=1) == 0)
        rows, constant = np.zeros(len(readings), int), readings.gather @ self._constants(left, right)
        rows[held] = builder.rows(READING, np.flatnonzero(held), target[held], target[held], constant[held])
        terms = np.flatnonzero(held[owner])
        self._terms(builder, rows[owner[terms]], left[terms], right[terms], site[terms])
        # What each row comes to at the estimate, to measure the coordinates' error against.
        self.expected = readings.gather @ ((left @ self.estimate) * (right @ self.estimate).conj()).real


class CurrentFit(FitModel, CurrentModel):
    def _laws(self, builder: Builder) -> None:
        system, every = self.system, np.arange(len(self.draws))
        # A port runs from its higher node to its lower, and its state leaves out the current of the earthing.
        signed, own = np.where(system.node > system.other, 1, -1) * self.amps, self.picks(self.nodes + every)
        earthed = scaled_rows(self.draws.earthing * self.amps / system.nominal, system.across)
        currents = scaled_rows(signed, own) + earthed
        self.forms = sp.vstack([self.picks(np.arange(self.nodes)), currents], format="csr")
        self.point, self.values = self.estimate.copy(), np.zeros(0)
        self.point[self.nodes :] = (self.estimate[self.nodes :] - earthed @ self.estimate) / signed
        self._largest = REACH + abs(earthed)[:, : len(self.ceiling)] @ self.ceiling / self.amps
        sites, t = self.bus_site(np.maximum(system.node, system.other)), self.picks([self.anchor])
        self._powers = builder.products(system.across, currents, sites)
        builder.on_products(builder.rows(Kind.CUT, every, high=self._largest**2), builder.products(own, own, sites))
        source = builder.products(t, t, len(self.network.branches))
        builder.on_products(builder.rows(Kind.SOURCE, [0], 1.0, 1.0), source)

    def _reference(self) -> tuple[int, complex, float]:
        return self.anchor, 1, 1.0

    def state(self, voltages: Complexes, variables: Reals) -> Complexes:
        """The coordinates take their scale from this."""
        return self.point

    def coordinates(self, layout: Layout) -> Coordinates:
        return current_coordinates(self, layout)

    def traces(self, coordinates: Coordinates) -> Reals:
        assert isinstance(coordinates, CurrentCoordinates)
        only_t = np.r_[1.0, np.full(coordinates.start[-1] - 1, np.inf)]
        return coordinates.traces(only_t, self._largest.max(initial=0))

    def powers(self, point: Point) -> Complexes:
        return point.products(self._powers)[self._powers]


class VoltageFit(FitModel, VoltageModel):
    def _laws(self, builder: Builder) -> None:
        system, table, every = self.system, self.conductors, np.arange(self.nodes)
        # Each terminal's power is `_lowest` + `_span` @ the variables.
        most = REACH * self.amps * self.ceiling[system.node]
        self._lowest, self._span = -(1 + 1j) * most, real_split(sp.diags_array(2 * most))
        builder.variables(np.tile(self.bus_site(system.node), 2))
        power = system.powers(self.estimate) / most
        self.forms = sp.eye_array(system.states, self.nodes, format="csr")
        self.point, self.values = self.estimate[: self.nodes], (np.r_[power.real, power.imag] + 1) / 2
        flows, at_nodes = self.entering(builder, np.arange(len(table.node))), system.across[:, : self.nodes].T
        for part in 1, -1j:
            rows = builder.rows(Kind.BALANCE, every, 0.0, 0.0, part * (at_nodes @ self._lowest))
            builder.on_products(rows[table.node], flows, part)
            builder.on_variables_by(rows, part * (at_nodes @ self._span))
        squared = builder.products(self.picks(every), self.picks(every), self.bus_site(every))
        builder.on_products(builder.rows(Kind.CUT, every, high=self.ceiling**2), squared)

    def _terms(self, builder: Builder, rows: Indices, left: Sparse, right: Sparse, site: Indices) -> None:
        currents = right[:, self.system.first_current :]
        plain = np.flatnonzero(abs(currents).sum(axis=1) == 0)
        super()._terms(builder, rows[plain], left[plain], right[plain], site[plain])
        builder.on_variables_by(rows, scaled_rows(left.sum(axis=1), currents) @ self._span)

    def _constants(self, left: Sparse, right: Sparse) -> Complexes:
        return left.sum(axis=1) * (right[:, self.system.first_current :] @ self._lowest)

    def _reference(self) -> tuple[int, complex, float]:
        return self.anchor, np.exp(1j * np.angle(self.network.voltages[self.anchor])), self.ceiling[self.anchor]

    def coordinates(self, layout: Layout) -> Coordinates:
        return clique_coordinates(self, layout)

    def traces(self, coordinates: Coordinates) -> Reals:
        return np.array([(self.ceiling[chart.states] ** 2).sum() for chart in coordinates.charts])

    def powers(self, point: Point) -> Complexes:
        shares = point.relaxation.ranks.collect(point.lifted.cone_values(point.solution.x)[point.lifted.rows.variables])
        return self._lowest + self._span @ sum(shares)


class FitRelaxation(Relaxation):
    """The relaxation of a `FitModel`. It carries every row from the start."""

    def __init__(self, model: FitModel, geometry: Geometry, solver: Solver) -> None:
        self.model, self.geometry, self.solver = model, geometry, solver
        self.lifter, self.ranks, program = geometry.lifter, geometry.ranks, model.program
        self.sides = self._possible = np.c_[np.zeros(len(program.low), bool), program.kind == Kind.CUT]
        count, none = len(program.variable_site), np.zeros(0)
        box = Box(np.zeros(count), np.ones(count), none, none)
        self.enclosure = Enclosure(box, model.traces(geometry.coordinates), none + 0j, none)
        lifted = self.lifter.lift(program, self.sides, self.enclosure)
        rows, soft = lifted.rows, program.kind == READING
        sigma, softness = np.zeros(len(soft)), np.zeros(len(rows.rhs))
        sigma[soft] = model.sigma[program.subject[soft]]
        softness[: len(rows.source)] = model.unit * (sigma[rows.source] * rows.scale) ** 2 / 2
        softness = np.r_[softness[lifted.held_rows], np.zeros(len(lifted.problem.rhs) - len(lifted.held_rows))]
        self._lifted: Lifted | None = replace(lifted, problem=replace(lifted.problem, softness=softness))
        z = geometry.coordinates.from_state(model.point)
        found = program.row_values((geometry.left @ z) * (geometry.right @ z).conj(), model.values)
        self._error = float(np.linalg.norm((found[soft] - model.expected[program.subject[soft]]) / sigma[soft]))

    def cost_bound(self, bound: float) -> float:
        """A solution's bound as one on the cost. The coordinates' error, measured at the estimate, is charged to it."""
        return max(max(bound * self.model.unit, 0) ** 0.5 - SAFETY_FACTOR * self._error, 0) ** 2
