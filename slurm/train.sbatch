#!/bin/bash
# Train with one rank on each core, and requeue from a checkpoint before the time limit.
#   sbatch slurm/train.sbatch [train's options] DATA [MODEL]
#SBATCH --job-name=hpcopt-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
checkpoint=hpcopt-$SLURM_JOB_ID.checkpoint

srun --mpi=pmi2 --wait=3 python -m hpcopt.train --checkpoint "$checkpoint" "$@"
status=$?
case $status in
0) rm -f "$checkpoint" ;;
75) scontrol requeue "$SLURM_JOB_ID" ;;
esac
exit $status
