"""What each port draws, on the scale of its own rating and nominal voltage."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.offers import Offers
from feeder3ph.network.ports import Ports, PowerLaw, pair
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import scaled_rows


@dataclass(frozen=True, eq=False)
class Draws:
    """The ports that have a power balance: rows k (real) and count + k (reactive) of the program.

    With u = U / nominal and W = |u|², port k draws `law(W) - supplied - supply @ y` times its rating, beside its
    constant-impedance part. On a feeder that part, and the `earthing`, the nominal admittance of a port that alone ties
    an ungrounded point to earth, are folded into the network as `shunt`. The state holds the rest of the current:
    j - earthing · u, where u conj(j) is the draw.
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

    port, owner = np.flatnonzero(rating), np.cumsum(rating > 0)[demand.owner] - 1
    rating, nominal = rating[port], nominal[port]
    coefficient = demand.coefficient * nominal[owner] ** (2 * demand.order) / rating[owner]
    law, gather = PowerLaw(len(port), owner, coefficient, demand.order), scaled_rows(1 / rating, gather[port])
    floats = np.r_[network.floating, False]
    earthing = law(np.ones(len(port))).conj() * (floats[ports.node[port]] != floats[ports.other[port]])
    shunt[port] += earthing * rating / nominal**2
    supplied, supply, none = gather @ offers.start, sp.csr_array(gather @ offers.span), np.zeros(0, int)
    return Draws(port, rating, nominal, law, supplied, supply, shunt, earthing, limit[port], none, none)
