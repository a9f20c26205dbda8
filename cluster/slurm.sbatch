#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and trains there. From a checkout that all nodes see:
#   scripts/setup && sbatch cluster/slurm.sbatch task=go1_flat fleet.num_envs=4096
# A requeued job keeps its id, and so resumes the same run.
#SBATCH --job-name=mjfleet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --signal=B:TERM@120
set -euo pipefail
export PATH="$SLURM_SUBMIT_DIR/.venv/bin:$PATH" RAY_USAGE_STATS_ENABLED=0
# A token for this job alone. It travels in the environment, and never on a command line.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((6400 + SLURM_JOB_ID % 1000))
start() {
  srun --nodes=1 --ntasks=1 --nodelist="$1" ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${@:2}" &
}
start "${nodes[0]}" --head --port="$port" --include-dashboard=false
for _ in $(seq 60); do
  ray health-check --address="${nodes[0]}:$port" 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start "$node" --address="${nodes[0]}:$port"
done

# With exec, the driver gets Slurm's SIGTERM two minutes before the time limit, and checkpoints.
exec python -m mjfleet train "fleet.address='${nodes[0]}:$port'" \
  fleet.actors=$((SLURM_JOB_NUM_NODES * (SLURM_CPUS_PER_TASK - 1))) \
  "run.dir=$SLURM_SUBMIT_DIR/runs/slurm/$SLURM_JOB_ID" run.resume=true "$@"
