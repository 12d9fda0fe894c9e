"""What is built once for all the steps of a horizon."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.study.case import Case
from feeder3ph.support.ranks import Ranks
from feeder3ph.support.sparse import same
from partition.greedy import Cost, solver_work

LEAST_RATING = 0.1  # of a port, as a share of the mean
BUILDING_SECONDS, SOLVER_STEPS = 0.05, 20


class Frame:
    """The ports' scales, the areas and their coordinates."""

    def __init__(self, samples: Sequence[Case], partition: Cost) -> None:
        each = []
        for draws in (formulate(case).draws for case in samples):
            each.append(abs(draws.shunt))
            each[-1][draws.port] += draws.rating
        ratings = np.max(each, axis=0)
        self.ratings = np.maximum(ratings, LEAST_RATING * (ratings.sum() or 1.0) / max(len(ratings), 1))
        self._model = self.model(samples[0])
        self.layout = lay_out(self._model, partition)
        self._geometry = Geometry(self._model, self.layout, Ranks())
        self._basis = self._geometry.basis(self._model)

    def model(self, case: Case) -> Model:
        return formulate(replace(case, ratings=self.ratings))

    def predicted_seconds(self) -> float:
        """Of one step's relaxation. Effort is counted in these, not timed, so that runs repeat."""
        return BUILDING_SECONDS + 1e-6 * SOLVER_STEPS * float(solver_work(self._geometry.shape).sum())

    def basis(self, model: Model) -> Basis:
        geometry = self.geometry(model)
        return self._basis if geometry is self._geometry else geometry.basis(model)

    def geometry(self, model: Model) -> Geometry:
        """The frame's own, unless loads earth a floating section, or the profiles add a kind of limit."""
        mine, its = self._model.program, model.program
        if not same(model.draws.shunt, self._model.draws.shunt):
            return Geometry(model, self.layout, Ranks())
        if same(mine.left, its.left) and same(mine.right, its.right):
            return self._geometry
        return Geometry(model, self.layout, Ranks(), self._geometry.coordinates)
