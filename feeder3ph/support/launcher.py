"""What the environment says about the launcher of this process. Any of it may be inherited from another job."""

import os
from typing import NamedTuple

# The variables for size and rank: of MPICH and Intel MPI, of Open MPI, and of MVAPICH.
MPI_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
)
SLURM_VARIABLES = "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"


class Launch(NamedTuple):
    size: int  # 0 if the launcher does not say
    rank: int
    evidence: str  # the variable that tells, as "PMI_SIZE=2"
    # The first task of a Slurm step looks the same whether it is one of several or a shell's only command.
    doubtful: bool = False


def _number(name: str) -> int:
    value = os.environ.get(name, "").strip()
    return int(value) if value.isdecimal() else 0


def _launch(size: str, rank: str) -> Launch:
    return Launch(_number(size), _number(rank), f"{size}={_number(size)}")


def _speaks_pmi() -> bool:
    """Only a way to reach the launcher counts: a PMI_SIZE alone may be stale."""
    return "PMI_FD" in os.environ or "PMI_PORT" in os.environ


def told() -> Launch | None:
    """None where this process is alone. The largest size counts, and MPI's before Slurm's: mpirun may run in a step."""
    own = max((_launch(*names) for names in MPI_VARIABLES), key=lambda launch: launch.size)
    if own.size > 1:
        return own
    if own.size == 1 and (_speaks_pmi() or "PMIX_RANK" not in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ):
        return None
    step = _launch(*SLURM_VARIABLES)
    if step.size > 1:
        # A task has no terminal, unless it is a shell. There MPI would wait for tasks that never start it.
        return None if step.rank == 0 and os.isatty(0) else step._replace(doubtful=step.rank == 0)
    if step.size == 0 and "PMIX_RANK" in os.environ:
        return Launch(0, _number("PMIX_RANK"), f"PMIX_RANK={_number('PMIX_RANK')}")
    return None


def lacks_its_protocol(library: str) -> bool:
    """Open MPI's launcher speaks only PMIx. MPICH built without that aborts as it starts, so it must not be started."""
    only_pmix = "PMIX_RANK" in os.environ and not _speaks_pmi() and "MPIR_CVAR_PMI_VERSION" not in os.environ
    return only_pmix and library.startswith("MPICH Version") and "pmix" not in library.lower()


def is_slurm_task() -> bool:
    return (launch := told()) is not None and launch.evidence.startswith(SLURM_VARIABLES[0])
