"""Who is paid what, in $/h. A payment is what a participant receives, so the column adds up to zero."""

import numpy as np

from feeder3ph.certify.verify import Operation
from feeder3ph.market.prices import Prices
from feeder3ph.network.ports import terminal_voltages
from feeder3ph.support.arrays import Complexes


def prices_of(prices: Prices, pairs: list[tuple[int, int]]) -> Complexes:
    node, other = np.array(pairs, int).reshape(-1, 2).T
    return prices.across(node, other, even_adrift=True).sum(axis=0)


def settle(prices: Prices, operation: Operation) -> list[tuple]:
    """Everyone trades at the price across their own terminals, and the grid at its tariff. The operator keeps the
    rest: the surplus from marginal losses, and the rents of the binding limits."""
    case, network = prices.model.case, prices.model.network
    accounts: dict[tuple[str, str], list] = {}

    def book(name: str, role: str, power: complex, price: complex, cost: float) -> None:
        paid = (power * price.conjugate()).real if power else 0.0
        account = accounts.setdefault((name, role), [0j, 0.0, 0.0])
        account[:] = account[0] + power, account[1] + paid, account[2] + cost

    offered = prices_of(prices, [(offer.node, offer.other) for offer in case.offers]).tolist()
    for offer, power, price in zip(case.offers, operation.power_kva.tolist(), offered, strict=True):
        role = "bid" if offer.p_min_kw < 0 and offer.p_max_kw <= 1e-9 * -offer.p_min_kw else "der"
        book(offer.der, role, power, price, offer.cost(power.real, power.imag))
    if case.meter:
        for power, tariff in zip(operation.metered_kva.tolist(), prices.tariff.tolist(), strict=True):
            book("grid", "grid", power, tariff, (power * tariff.conjugate()).real)
    fixed = prices_of(prices, [(terminal.node, terminal.other) for terminal in network.terminals]).tolist()
    across = abs(terminal_voltages(network, operation.voltages)).tolist()
    for terminal, voltage, price in zip(network.terminals, across, fixed, strict=True):
        drawn = sum(
            s * voltage**exponent * (network.load_scale if scales else 1) for s, exponent, scales in terminal.terms
        )
        role = "load" if terminal.rating_kw is None else "generator"
        book(terminal.name, role, -complex(drawn) * network.base_kva, price, np.nan)
    power, paid = (-sum(account[k] for account in accounts.values()) for k in (0, 1))
    accounts["operator", "operator"] = [complex(power), paid, 0.0]
    return [(*key, s.real, s.imag, paid, cost, paid - cost) for key, (s, paid, cost) in accounts.items()]
