"""OpenDSS feeders in, and dispatches replayed in OpenDSS.

The engine runs in a worker process, so that no script can crash, hang or litter the caller. Importing this package
loads neither the engine nor NumPy.

    caller:  feeder → process ⇄ worker → freeze → interpreter, survey, bases → engine
    shared:  records (what crosses the pipe), commands (what both a replay and dispatch.dss run)
    caller:  build (records → Network)
"""

from feeder3ph.io.opendss.feeder import Feeder, Injection
from feeder3ph.io.opendss.records import ReplayError

__all__ = ["Feeder", "Injection", "ReplayError"]
