#!/bin/bash
# Train with a few ranks of several threads, such as one rank on each socket. Fewer ranks send less.
#   sbatch slurm/train-threads.sbatch [train's options] DATA [MODEL]
#SBATCH --job-name=hpcopt-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.

# hpcopt keeps $HPCOPT_JOB.checkpoint until the run has converged. It writes its exit code to
# $HPCOPT_JOB.status, since srun gives another if it has ended a rank that was slow to leave.
export HPCOPT_JOB=hpcopt-$SLURM_JOB_ID
rm -f "$HPCOPT_JOB.status"
srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=0 --wait=3 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    python -m hpcopt.train "$@"
status=$?
[ -s "$HPCOPT_JOB.status" ] && status=$(cat "$HPCOPT_JOB.status")
rm -f "$HPCOPT_JOB.status"
[ "$status" -eq 75 ] && scontrol requeue "$SLURM_JOB_ID"
exit "$status"
