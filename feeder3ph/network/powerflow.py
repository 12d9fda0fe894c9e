"""Newton's power flow on the node voltages.

With U = A V across the ports, each draws the current J = conj(S / U), where S = demand(|U|²) - injection. The
equations are F(V) = Y V + Aᵀ J - I = 0, and dJ = conj(S') dU + (conj(S') U - J) / conj(U) · conj(dU).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from feeder3ph.network.model import Network
from feeder3ph.network.ports import Ports
from feeder3ph.support.arrays import Complexes, Indices, Reals

# The error after a step this small is of the order of its square.
CONVERGED_STEP_PU = 1e-9
# Longer steps leave the region where the linearisation means anything.
LONGEST_STEP_PU = 0.3
MAX_STEPS = 40


class PowerFlowError(ArithmeticError):
    """The power flow has no solution near its start."""


class PowerFlow:
    """The equations of one network, for any injections at its ports."""

    def __init__(self, network: Network, ports: Ports | None = None) -> None:
        self.network = network
        self.ports = Ports.of(network) if ports is None else ports
        # A reference node keeps its voltage and takes up the balance.
        self.free: Indices = np.setdiff1d(np.arange(network.size), [network.reference or 0][: not network.sources])
        self._admittance = network.admittance.astype(complex)

    def currents(self, voltages: Complexes, injection: Complexes | float = 0.0) -> Complexes:
        """The current that each port draws."""
        across = self.ports.across @ voltages
        power = self.ports.demand(abs(across) ** 2) - injection
        return np.divide(power, across, out=np.zeros_like(power), where=power != 0).conj()

    def mismatch(self, voltages: Complexes, injection: Complexes | float = 0.0) -> Complexes:
        """F(V), summed in extended precision so that stiff branches leave no noise in it."""
        drawn = self.ports.across.T @ self.currents(voltages, injection)
        return (self.network.admittance @ voltages - self.network.norton_currents + drawn).astype(complex)

    def jacobian(self, voltages: Complexes, injection: Complexes | float = 0.0) -> SuperLU:
        """The factors of d(Re F, Im F) / d(Re V, Im V) on the free nodes."""
        matrix = self.ports.across
        across = matrix @ voltages
        slope = self.ports.demand(abs(across) ** 2, derivative=1).conj()
        swing = slope * across - self.currents(voltages, injection)
        swing = np.divide(swing, across.conj(), out=np.zeros_like(swing), where=swing != 0)
        linear = (self._admittance + matrix.T @ sp.diags_array(slope) @ matrix)[self.free][:, self.free]
        mirrored = (matrix.T @ sp.diags_array(swing) @ matrix).tocsr()[self.free][:, self.free]
        plus, minus = linear + mirrored, linear - mirrored
        try:
            return splu(sp.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc"))
        except RuntimeError as error:
            raise PowerFlowError("the power flow's Jacobian is singular") from error

    def solve(self, injection: Complexes | float = 0.0, start: Complexes | None = None) -> Complexes:
        """The node voltages when each port injects `injection` (per unit) beside its own demand."""
        voltages = np.array(self.network.voltages if start is None else start, complex)
        factors, previous = None, np.inf
        with np.errstate(all="ignore"):
            for _ in range(MAX_STEPS):
                mismatch = self.mismatch(voltages, injection)[self.free]
                if not np.isfinite(mismatch).all():
                    break
                factors = factors or self.jacobian(voltages, injection)
                step: Reals = factors.solve(np.r_[mismatch.real, mismatch.imag])
                length = float(abs(step).max(initial=0))
                step *= min(1.0, LONGEST_STEP_PU / max(length, CONVERGED_STEP_PU))
                voltages[self.free] -= step[: len(mismatch)] + 1j * step[len(mismatch) :]
                if length < CONVERGED_STEP_PU:
                    return voltages
                # Factors serve again while the steps are short and shrink fast.
                if length > min(1e-3, previous / 10):
                    factors = None
                previous = length
        raise PowerFlowError("the power flow did not converge: the load may be more than the feeder can carry")
