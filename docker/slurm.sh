#!/usr/bin/env bash
# sbatch docker/slurm.sh run.toml [RESULTS]
# Shortly before its time limit the job writes a checkpoint and requeues itself, to carry on. See docs/cluster.md.
#SBATCH --job-name=fenicsbary
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

config=$1
results=${2:-${config%.*}}
# The seconds kept free to finish an iteration and to save. A short job keeps a quarter of its time instead.
reserve=300

# Load your site's DOLFINx and MPI, and the environment that holds fenicsbary:
# module load ...
# source "$HOME/fenicsbary-env/bin/activate"

# MPICH, which the pip install brings, needs pmi2. For another MPI, choose from `srun --mpi=list`.
mpi=${SLURM_MPI_TYPE:-pmi2}

# One task of a job array has the number of the whole array, so a task must be named by its index.
job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
fi

# The script keeps the time itself: sbatch's --signal takes a fixed reserve, and would stop a shorter job at once.
times=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$job" --format '%S %e')
read -r start end <<< "$times"
stop=
if [[ $end =~ ^[0-9]+$ ]]; then
    quarter=$(((end - start) / 4))
    stop=$((end - (quarter < reserve ? quarter : reserve)))
fi

checkpoint_time() {
    stat --format %y "$results/checkpoint.h5" 2> /dev/null || true
}

before=$(checkpoint_time)
srun --mpi="$mpi" python -m fenicsbary "$config" --output "$results" ${before:+--resume} &
step=$!

stopped=false
while kill -0 "$step" 2> /dev/null; do
    if [[ -n $stop ]] && (($(date +%s) >= stop)); then
        echo "Stopping the run after $(($(date +%s) - start)) of the job's $((end - start)) seconds." >&2
        # This reaches the ranks and not this script. A SIGTERM sent to srun would kill them with no checkpoint.
        scancel --signal=TERM "$job" && stopped=true && break
    fi
    sleep 1
done
status=0
wait "$step" || status=$?

if $stopped && ((status > 128)); then
    if [[ $(checkpoint_time) == "$before" ]]; then
        # The next attempt would get no further, and the job would be requeued for ever.
        echo "No new checkpoint was written, so the job is not requeued. Give it more time." >&2
    else
        echo "Requeueing the job, to carry on from its checkpoint." >&2
        scontrol requeue "$job" || echo "Slurm refused that. Submit the job again." >&2
    fi
fi
exit "$status"
