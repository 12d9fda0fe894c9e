"""Offers as variables in [0, 1]: one for each price step, and one or two for reactive power."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.program import Builder, Kind
from feeder3ph.study.case import Offer
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import imaginary_part, real_part, scaled_rows

JUST_OUTSIDE = 1.001


def _reactive_range(offer: Offer) -> tuple[float, float]:
    """The offer's own range, less what its rating and power factor rule out. An end that those set is kept just
    outside them, so that the shadow price goes to the limit that the user gave."""
    reach = np.inf if offer.kva is None else offer.kva
    if offer.q_per_p_max is not None:
        reach = min(reach, offer.q_per_p_max * max(-offer.p_min_kw, offer.p_max_kw))
    ends = offer.q_min_kvar, offer.q_max_kvar
    if ends[0] == ends[1]:
        return ends
    low, high = (
        side * reach * JUST_OUTSIDE if side * end >= reach * (1 - 1e-12) else end
        for side, end in zip((-1, 1), ends, strict=True)
    )
    return low, max(low, high)


@dataclass(frozen=True, eq=False)
class Offers:
    """Offer k injects `start[k] + (span @ y)[k]`, in kW + j kvar. Its costs are in $/h."""

    start: Complexes
    span: Sparse  # (offers, variables)
    owner: Indices  # each variable's offer
    linear: Reals
    squares: Sparse
    offset: float

    @classmethod
    def of(cls, offers: Sequence[Offer]) -> "Offers":
        start, pieces = np.zeros(len(offers), complex), []
        for k, offer in enumerate(offers):
            along = 1 + 1j * (offer.q_per_p or 0)
            # With q tied to p, which keeps one sign, |q| is linear in p.
            tied_price = offer.q_price * abs(along.imag) * (1 if offer.p_min_kw >= 0 else -1)
            slope = 2 * offer.quadratic * offer.p_min_kw + tied_price
            start[k] = offer.p_min_kw * along
            pieces += [(k, width * along, width * (price + slope)) for width, price in offer.steps]
            if offer.q_per_p is None:
                low, high = _reactive_range(offer)
                # A price on |q| needs a variable on each side of zero.
                rest = min(max(0.0, low), high) if offer.q_price else low
                start[k] += 1j * rest
                pieces += [
                    (k, 1j * (end - rest), offer.q_price * abs(end - rest)) for end in (low, high) if end != rest
                ]
        owner, spans, linear = np.array(pieces, complex).reshape(-1, 3).T
        owner = owner.real.astype(int)
        span = sp.csr_array((spans, (owner, np.arange(len(owner)))), shape=(len(offers), len(owner)))
        q_linear, q_quadratic = np.array([offer.q_curve for offer in offers]).reshape(-1, 2).T
        linear = linear.real + (q_linear + 2 * q_quadratic * start.imag)[owner] * spans.imag
        weights = np.sqrt(np.r_[[offer.quadratic for offer in offers], q_quadratic])
        squares = scaled_rows(weights, sp.vstack([real_part(span), imaginary_part(span)], format="csr"))
        squares.eliminate_zeros()
        offset = sum(offer.cost(power.real, power.imag) for offer, power in zip(offers, start.tolist(), strict=True))
        return cls(start, span, owner, linear, squares[np.flatnonzero(np.diff(squares.indptr))], float(offset))

    def power(self, variables: Reals) -> Complexes:
        return self.start + self.span @ variables

    def variables(self, power: Complexes) -> Reals:
        """The variables that come nearest to this power, filling the cheaper steps first."""
        left, variables = (power - self.start).tolist(), []
        spans = sp.csc_array(self.span).data.tolist()
        for offer, span in zip(self.owner.tolist(), spans, strict=True):
            share = left[offer].real / span.real if span.real else left[offer].imag / span.imag
            variables.append(min(max(share, 0.0), 1.0))
            left[offer] -= span * variables[-1]
        return np.array(variables)

    def size(self) -> Reals:
        """The largest apparent power in each offer's box, in kVA."""
        low, high = power_box(self.start, self.span, np.zeros(len(self.owner)), np.ones(len(self.owner)))
        return farthest(low, high)

    def add_rows(self, builder: Builder, offers: Sequence[Offer]) -> None:
        """Inverter ratings, power-factor limits, and equal phases for the units that must run balanced."""
        size, movable = self.size(), np.diff(self.span.indptr) > 0
        rated: list[tuple[int, int, complex]] = []
        wedges: list[tuple[int, int, complex]] = []
        equal: list[tuple[int, int, complex]] = []
        first_phase: dict[str, int] = {}
        for k, offer in enumerate(offers):
            if not movable[k]:
                continue
            if offer.kva is not None and offer.kva < size[k]:
                rated.append((k, -1, 1 / offer.kva))
            low, high = _reactive_range(offer)
            free_q = offer.q_per_p is None and low < high
            if offer.q_per_p_max is not None and offer.q_per_p is None and (low or high):
                slope = offer.q_per_p_max * (1 if offer.p_min_kw >= 0 else -1)
                wedges += [(k, -1, (-slope + side) / size[k]) for side in (1j, -1j)]  # ∓q - slope·p ≤ 0
            if offer.balanced and first_phase.setdefault(offer.der, k) != k:
                parts = [1.0] * bool(offer.steps) + [-1j] * free_q
                equal += [(k, first_phase[offer.der], part / size[k]) for part in parts]
        for terms, low, high in (rated, -np.inf, 1.0), (wedges, -np.inf, 0.0), (equal, 0.0, 0.0):
            picks = sp.lil_array((len(terms), len(offers)), dtype=complex)
            for row, (k, minus, weight) in enumerate(terms):
                picks[row, k] = weight
                if minus >= 0:
                    picks[row, minus] = -weight
            subjects = [k for k, _, _ in terms]
            rows = builder.rows(Kind.OFFER, subjects, low, high, picks @ self.start, circle=terms is rated)
            builder.on_variables_by(rows, picks.tocsr() @ self.span)


def power_box(start: Complexes, span: Sparse, lower: Reals, upper: Reals) -> tuple[Complexes, Complexes]:
    """The opposite corners of the box that holds `start + span @ y` for lower ≤ y ≤ upper."""
    middle, half = start + span @ ((lower + upper) / 2), (upper - lower) / 2
    reach = abs(real_part(span)) @ half + 1j * (abs(imaginary_part(span)) @ half)
    return middle - reach, middle + reach


def farthest(low: Complexes, high: Complexes) -> Reals:
    """The largest modulus in each box."""
    return np.hypot(np.maximum(-low.real, high.real), np.maximum(-low.imag, high.imag))
