#!/usr/bin/env bash
# sbatch docker/slurm.sh run.toml
# Submit it again after a time-out, and it carries on from its checkpoint. See docs/cluster.md.
#SBATCH --job-name=fenicsbary
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
# SIGTERM five minutes before the limit leaves time for a checkpoint.
#SBATCH --signal=TERM@300
#SBATCH --requeue
set -euo pipefail

config=$1
results=${2:-${config%.*}}

# Load your site's DOLFINx and MPI, and the environment that holds fenicsbary:
# module load ...
# source "$HOME/fenicsbary-env/bin/activate"

resume=()
if [[ -f $results/checkpoint.h5 ]]; then
    resume=(--resume)
fi
srun python -m fenicsbary "$config" --output "$results" "${resume[@]}"
