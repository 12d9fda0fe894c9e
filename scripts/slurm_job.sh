#!/usr/bin/env bash
# A sweep as a Slurm job. If the job is cut short, submit it again: it resumes.
#
#     sbatch scripts/slurm_job.sh study.toml scenarios.csv results
#
#SBATCH --job-name=feeder3ph
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

if (($# < 3)); then
  echo "usage: sbatch $0 STUDY SCENARIOS.csv FOLDER [OPTION...]" >&2
  exit 2
fi

# Activate the environment that has feeder3ph before submitting; every node must see it, and the input files.
# For the cluster's own MPI, load its module and install mpi4py without the `mpi` extra. With that extra's MPICH, set
# LAUNCHER="srun --mpi=pmi2 --kill-on-bad-exit", or LAUNCHER=mpirun.
read -ra launcher <<<"${LAUNCHER:-srun --kill-on-bad-exit}"

# To spread one solve over the ranks instead: "${launcher[@]}" feeder3ph solve STUDY --out FOLDER
exec "${launcher[@]}" feeder3ph sweep "$1" --scenarios "$2" --out "$3" "${@:4}"
