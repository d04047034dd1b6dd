#!/bin/bash
# A job array over C: task k trains at C = 10^(k-2), and writes model-cC.h5 and summary-cC.json.
# With -c or --lambda, that value is the middle of the grid. Other files get c's value in front.
#   sbatch slurm/search-c.sbatch --test VALIDATION [train's options] DATA
#SBATCH --job-name=hpcopt-search-c
#SBATCH --array=0-4
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.
power=$((SLURM_ARRAY_TASK_ID - 2))
task=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

option=-c middle=1 words=()
while (($#)); do
    case $1 in
    -c | --lambda) option=$1 middle=$2 && shift ;;
    -c=* | --lambda=*) option=${1%%=*} middle=${1#*=} ;;
    --json=* | --trace=* | --checkpoint=* | --plot=*) words+=("${1%%=*}" "${1#*=}") ;;
    *) words+=("$1") ;;
    esac
    shift
done
if [[ $middle == *[eE]* ]]; then
    value=$(LC_ALL=C awk 'BEGIN { print ARGV[1] * 10 ^ ARGV[2] }' "$middle" "$power")
else
    value=${middle}e$power
fi
name=${option##*-}$value

# The tasks must not write each other's files.
for ((k = 1; k < ${#words[@]}; k++)); do
    case ${words[k - 1]} in --json | --trace | --checkpoint | --plot)
        words[k]=$(dirname -- "${words[k]}")/$name-${words[k]##*/} ;;
    esac
done

# hpcopt keeps $HPCOPT_JOB.checkpoint until the run has converged. It writes its exit code to
# $HPCOPT_JOB.status, since srun gives another if it has ended a rank that was slow to leave.
export HPCOPT_JOB=hpcopt-$task
rm -f "$HPCOPT_JOB.status"
srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=0 --wait=3 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    python -m hpcopt.train "$option" "$value" --json "summary-$name.json" "${words[@]}" "model-$name.h5"
status=$?
[ -s "$HPCOPT_JOB.status" ] && status=$(cat "$HPCOPT_JOB.status")
rm -f "$HPCOPT_JOB.status"
[ "$status" -eq 75 ] && scontrol requeue "$task"
exit "$status"
