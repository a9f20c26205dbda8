#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and trains there. From a checkout that all nodes see:
#   scripts/setup && sbatch cluster/slurm.sbatch task=go1_flat fleet.num_envs=4096
# A requeued job keeps its id, and so resumes the same run. Slurm does not requeue at the time limit:
# submit again with run.dir=runs/slurm/FIRST_JOB_ID.
#SBATCH --job-name=mjfleet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --no-kill
#SBATCH --signal=B:TERM@120
set -euo pipefail
export PATH="$SLURM_SUBMIT_DIR/.venv/bin:$PATH" RAY_USAGE_STATS_ENABLED=0
# A token for this job alone. It travels in the environment, and never on a command line.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((6400 + SLURM_JOB_ID % 1000)) # jobs may share a node
wait_s=300

# Ray measures the whole machine, and not the job's share of it. Slurm counts in MiB, and --mem=0 means all.
share=(--num-cpus="$SLURM_CPUS_PER_TASK")
if ((bytes = ${SLURM_MEM_PER_NODE:-0} * 1024 * 1024)); then
  share+=(--object-store-memory=$((bytes * 3 / 10)) --memory=$((bytes * 7 / 10))) # Ray's own split
fi
start() {
  # Some versions of srun, from 22.05 on, do not inherit --cpus-per-task, and would bind a node to one core.
  srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
    ray start --block "${share[@]}" "${@:2}" &
}

start "${nodes[0]}" --head --port="$port" --ray-client-server-port=$((port + 2000)) --include-dashboard=false
steps=($!)
until timeout 15 ray health-check --address="${nodes[0]}:$port" >/dev/null 2>&1; do
  if ! kill -0 "${steps[0]}" 2>/dev/null || ((SECONDS > wait_s)); then
    echo "Ray's head did not start on ${nodes[0]}:$port." >&2
    exit 1
  fi
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start "$node" --address="${nodes[0]}:$port"
  steps+=($!)
done

# The driver plans from the cores and GPUs that it finds, so all nodes must have joined.
python - "${nodes[0]}:$port" "$wait_s" "${steps[@]}" <<'PYTHON'
import sys
import time

import psutil
import ray

address, (wait_s, *steps) = sys.argv[1], map(int, sys.argv[2:])
ray.init(address=address, logging_level="ERROR")
deadline = time.monotonic() + wait_s
while (joined := sum(node["Alive"] for node in ray.nodes())) < len(steps):
    if time.monotonic() > deadline or not all(map(psutil.pid_exists, steps)):
        sys.exit(f"Only {joined} of {len(steps)} nodes joined Ray. The others failed, or took over {wait_s} s.")
    time.sleep(1)
PYTHON

# With exec, the driver gets Slurm's SIGTERM two minutes before the time limit, and checkpoints.
exec python -m mjfleet train "fleet.address='${nodes[0]}:$port'" \
  fleet.actors=$((SLURM_JOB_NUM_NODES * (SLURM_CPUS_PER_TASK - 1))) \
  "run.dir=$SLURM_SUBMIT_DIR/runs/slurm/$SLURM_JOB_ID" run.resume=true "$@"
