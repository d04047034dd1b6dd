#!/bin/bash
# Turn days of Criteo's logs into a store, and train on it, with one rank on each core.
#   sbatch slurm/click-logs.sbatch DAYS STORE.h5 MODEL.h5 [train's options]
# DAYS is a folder or a quoted pattern. A job that is requeued finds the store, and only trains.
#SBATCH --job-name=hpcopt-click-logs
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

days=${1:?the days} store=${2:?the store} model=${3:?the model}
shift 3

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.
step=(srun --mpi=pmi2 --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK")

if [ "${SLURM_RESTART_COUNT:-0}" -eq 0 ] || [ ! -e "$store" ]; then
    "${step[@]}" --kill-on-bad-exit=1 --wait=0 \
        python -m hpcopt.convert --format criteo -- "$days" "$store" || exit
fi

# train.sbatch explains the checkpoint and the status file.
export HPCOPT_JOB=hpcopt-$SLURM_JOB_ID
rm -f "$HPCOPT_JOB.status"
"${step[@]}" --kill-on-bad-exit=0 --wait=3 python -m hpcopt.train "$@" -- "$store" "$model"
status=$?
[ -s "$HPCOPT_JOB.status" ] && status=$(cat "$HPCOPT_JOB.status")
rm -f "$HPCOPT_JOB.status"
[ "$status" -eq 75 ] && scontrol requeue "$SLURM_JOB_ID"
exit "$status"
