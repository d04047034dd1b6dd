#!/bin/bash
# A job array over C: task k trains at C = 10^(k-2), and writes model-cC.h5 and summary-cC.json.
#   sbatch slurm/search-c.sbatch --test VALIDATION [train's options] DATA
#SBATCH --job-name=hpcopt-search-c
#SBATCH --array=0-4
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
c=1e$((SLURM_ARRAY_TASK_ID - 2))
task=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

srun --mpi=pmi2 --wait=3 python -m hpcopt.train -c "$c" --json "summary-c$c.json" \
    --checkpoint "hpcopt-$task.checkpoint" "$@" "model-c$c.h5"
status=$?
case $status in
0) rm -f "hpcopt-$task.checkpoint" ;;
75) scontrol requeue "$task" ;;
esac
exit $status
