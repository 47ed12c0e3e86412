#!/usr/bin/env bash
# A SLURM job array that shares one run folder, and a job that assembles it when all are done.
#
#     configs/batch/slurm_array.sh SPEC SHARDS [SBATCH OPTION...]
#     configs/batch/slurm_array.sh configs/chi3_cube.toml 20 --time=2:00:00 --cpus-per-task=8
#
# If a shard meets its time limit, submit the same command again: only what is missing runs.
set -euo pipefail

spec=$1 shards=$2
shift 2

# The jobs get the spec as an argument, so no shell ever interprets its name.
array=$(
    sbatch --parsable --job-name=nrf-run --array="1-$shards" "$@" /dev/stdin "$spec" "$shards" <<'JOB'
#!/usr/bin/env bash
exec nrf run "$1" --shard "$SLURM_ARRAY_TASK_ID/$2"
JOB
)
sbatch --job-name=nrf-assemble --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
    "$@" /dev/stdin "$spec" <<'JOB'
#!/usr/bin/env bash
exec nrf assemble "$1"
JOB
