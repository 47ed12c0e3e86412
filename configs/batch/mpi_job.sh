#!/usr/bin/env bash
#SBATCH --job-name=nrf
#SBATCH --ntasks=65
#SBATCH --time=2:00:00
#
# One MPI job. Rank 0 hands out the evolutions and stores the traces; the others evolve.
#
#     sbatch configs/batch/mpi_job.sh SPEC
#     RANKS=3 configs/batch/mpi_job.sh SPEC     # without SLURM
set -euo pipefail

if [[ -n ${SLURM_JOB_ID:-} ]]; then
    srun nrf run "$1" --mpi
else
    mpiexec -n "${RANKS:-3}" nrf run "$1" --mpi
fi
nrf assemble "$1"
