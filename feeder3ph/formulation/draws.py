"""What each port draws, on the scale of its own rating and nominal voltage."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.formulation.offers import Offers
from feeder3ph.network.ports import Ports, PowerLaw, pair
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.sparse import scaled_rows

# A port is weak if its rated current would move its own voltage by more than this, as on a conductor that is fed only
# through its neighbours' capacitance. In terms of that current, its voltage would be a difference of large numbers.
LARGEST_SWING_PU = 3.0


@dataclass(frozen=True, eq=False)
class Draws:
    """The ports that have a power balance: rows k (real) and count + k (reactive) of the program.

    With u = U / nominal and W = |u|², port k draws `law(W) - supplied - supply @ y` times its rating, beside its
    constant-impedance part. On a feeder that part, and the `earthing`, the nominal admittance of a port that is weak or
    alone ties an ungrounded point to earth, are folded into the network as `shunt`. The state holds the rest of the
    current: j - earthing · u, where u conj(j) is the draw.
    """

    port: Indices
    rating: Reals
    nominal: Reals
    law: PowerLaw
    supplied: Complexes
    supply: Sparse  # (ports, variables)
    shunt: Complexes  # for all ports
    earthing: Complexes
    squared: Indices  # the products |u|², which are also indices into the case's voltage limits
    power: Indices  # the products u conj(j); none without currents, or before the program is written
    current: Indices  # the products |j|²

    def __len__(self) -> int:
        return len(self.port)

    @property
    def curved(self) -> PowerLaw:
        """The terms that depend on voltage. The program's rows leave them out: each reader adds them in its way."""
        return self.law.where(self.law.order != 0)


def _weak(admittance: Sparse, across: Sparse, rating: Reals) -> Mask:
    """Which of some ports are weak. `across` gives their voltages over the nominal ones.

    One solve with all of them at random angles shows which are worth a solve of their own. Nearly always none is.
    """
    weak = np.zeros(len(rating), bool)
    try:
        factors = splu(sp.csc_array(admittance))
    except RuntimeError:  # the power flow has the words for a singular network
        return weak
    currents = rating * np.exp(2j * np.pi * np.random.default_rng(0).random(len(rating)))
    for port in np.flatnonzero(abs(across @ factors.solve(across.T @ currents)) > LARGEST_SWING_PU / 2):
        row = across[[port]].toarray()[0].astype(complex)
        weak[port] = rating[port] * abs(row @ factors.solve(row)) > LARGEST_SWING_PU
    return weak


def find_draws(case: Case, ports: Ports, offers: Offers, offer_port: Indices) -> Draws:
    network, limits, demand = case.network, case.voltage_limits, ports.demand
    impedance = (demand.order == 1) & bool(network.sources) & (case.ratings is None)
    shunt, demand = demand.where(impedance)(np.ones(len(ports))).conj(), demand.where(~impedance)
    limit_of = {pair(*nodes): k for k, nodes in enumerate(np.c_[limits.node, limits.other].tolist())}
    limit = np.array([limit_of[nodes] for nodes in ports.index], int)
    nominal, count = limits.nominal[limit], len(offer_port)
    gather = sp.csr_array((np.full(count, 1 / network.base_kva), (offer_port, np.arange(count))), (len(ports), count))
    rating = demand.ceiling(nominal**2, nominal**2) + gather @ offers.size() if network.sources else np.ones(len(ports))
    rating = rating if case.ratings is None else case.ratings

    floats = np.r_[network.floating, False]
    earthing = demand(nominal**2).conj() * (floats[ports.node] != floats[ports.other])
    if network.sources and len(offered := np.unique(offer_port)):
        folded = ports.across.T @ scaled_rows(shunt + earthing / nominal**2, ports.across)
        across = scaled_rows(1 / nominal[offered], ports.across[offered])
        weak = offered[_weak(network.admittance.astype(complex) + folded, across, rating[offered])]
        earthing[weak] += rating[weak]
    shunt += earthing / nominal**2

    port, owner = np.flatnonzero(rating), np.cumsum(rating > 0)[demand.owner] - 1
    rating, nominal = rating[port], nominal[port]
    coefficient = demand.coefficient * nominal[owner] ** (2 * demand.order) / rating[owner]
    law, gather = PowerLaw(len(port), owner, coefficient, demand.order), scaled_rows(1 / rating, gather[port])
    earthing = earthing[port] / rating
    supplied, supply, none = gather @ offers.start, sp.csr_array(gather @ offers.span), np.zeros(0, int)
    return Draws(port, rating, nominal, law, supplied, supply, shunt, earthing, limit[port], none, none)
