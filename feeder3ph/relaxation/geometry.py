"""What depends on the network and its ports alone, and so outlives a change of prices or of ranges."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from feeder3ph.decomposition.areas import Layout
from feeder3ph.decomposition.coordinates import Coordinates, clique_coordinates
from feeder3ph.decomposition.currents import current_coordinates
from feeder3ph.formulation.forms import CurrentModel, VoltageModel
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.relaxation.discs import Discs
from feeder3ph.relaxation.lifting import Lifter
from feeder3ph.support.ranks import Ranks
from feeder3ph.support.sparse import same
from partition.greedy import Shape, elimination_work, solver_work
from partition.placement import Placement, place

COORDINATES: dict[type[Model], Callable[[Model, Layout], Coordinates]] = {
    CurrentModel: current_coordinates,
    VoltageModel: clique_coordinates,
}


class Geometry:
    def __init__(self, model: Model, layout: Layout, ranks: Ranks, coordinates: Coordinates | None = None) -> None:
        self.layout, self.ranks, self._model = layout, ranks, model
        self.coordinates: Coordinates = coordinates or COORDINATES[type(model)](model, layout)
        self.area = layout.site_area[model.program.product_site]
        self.left, self.right = (
            self.coordinates.express(f, self.area) for f in (model.program.left, model.program.right)
        )

    def shares_areas(self, model: Model) -> bool:
        """Whether another model of the same feeder has its ports in the same places."""
        mine = self._model
        return model.ports.index == mine.ports.index and np.array_equal(model.draws.port, mine.draws.port)

    def fits(self, model: Model) -> bool:
        """Whether it also has the same controls, scales, folded loads and products, so that this serves it too."""
        mine = self._model
        return (
            self.shares_areas(model)
            and all(
                getattr(model.network, name) == getattr(mine.network, name)
                for name in ("controls", "positions", "settled")
            )
            and all(same(getattr(model.draws, name), getattr(mine.draws, name)) for name in ("rating", "shunt"))
            and all(same(getattr(model.program, name), getattr(mine.program, name)) for name in ("left", "right"))
            and same(model.offer_port[model.offers.owner], mine.offer_port[mine.offers.owner])
        )

    def basis(self, model: Model) -> Basis:
        return self.coordinates.basis(model, self.left, self.right)

    @cached_property
    def alone(self) -> "Geometry":
        """The same, for a rank that works on all areas by itself."""
        return self if self.ranks.size == 1 else Geometry(self._model, self.layout, Ranks(), self.coordinates)

    @cached_property
    def discs(self) -> Discs:
        return Discs(self._model, self.coordinates, self.left, self.right)

    @cached_property
    def shape(self) -> Shape:
        """The partitioner could only estimate the blocks' orders; here they are known."""
        up = np.array([len(chart.above) ** 2 for chart in self.coordinates.charts], float)
        down = np.bincount(self.layout.parent[1:], up[1:], len(up))
        return self.layout.shape._replace(size=1.0 * self.coordinates.orders, up=up, down=down)

    def placement(self, ranks: int) -> Placement:
        return place(self.layout.parent, solver_work(self.shape), elimination_work(self.shape), ranks)

    @cached_property
    def lifter(self) -> Lifter:
        return Lifter(self.coordinates, self.left, self.right, self.area, self.placement(self.ranks.size), self.ranks)
