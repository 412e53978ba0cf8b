#!/usr/bin/env bash
# It has never been run on Slurm. With vmp-ray's environment active:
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
start=(ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}")
export RAY_TMPDIR="/tmp/ray-$SLURM_JOB_ID"

# A head queries cloud metadata addresses unless its home holds this file.
home=$(mktemp -d)
echo '{}' >"$home/ray_bootstrap_config.yaml"
HOME=$home "${start[@]}" --head --port="${address##*:}" --include-dashboard=false &
for _ in {1..60}; do
  ray health-check --address="$address" 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  srun --nodes=1 --ntasks=1 --nodelist="$node" "${start[@]}" --address="$address" &
done

# Nodes that join late get work too. Slurm ends Ray with the job.
exec vmp-ray run "$@" --address "$address"
