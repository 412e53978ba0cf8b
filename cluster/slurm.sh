#!/usr/bin/env bash
# It has been run on one Slurm node only. With vmp-ray's environment active:
#   sbatch cluster/slurm.sh SWEEP [key=value ...] [--out DIR]
# Add --gpus-per-node=N for GPUs. A job that is requeued resumes its study.
#SBATCH --job-name=vmp-ray
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
address="${nodes[0]}:$((20000 + SLURM_JOB_ID % 10000))"
export RAY_TMPDIR="/tmp/ray-$SLURM_JOB_ID"

start_ray() {  # on a node, with these further options
  # Slurm 22.05 and 23.02 do not pass --cpus-per-task on to srun.
  srun --overlap --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" \
    --resources='{"TPU": 0}' "${@:2}" &
}

# A head queries cloud metadata addresses unless its home holds this file. Its workers inherit that
# home, so they are told where the real one keeps its caches and packages.
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$HOME/.cache}"
export PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}"
home=$(mktemp -d)
echo '{}' >"$home/ray_bootstrap_config.yaml"
HOME=$home start_ray "${nodes[0]}" --head --port="${address##*:}" --include-dashboard=false
for _ in {1..60}; do
  ray health-check --address="$address" 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start_ray "$node" --address="$address"
done

# Nodes that join late get work too. Slurm ends Ray with the job.
exec vmp-ray run "$@" --address "$address"
