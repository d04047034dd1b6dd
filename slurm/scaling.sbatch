#!/bin/bash
# A scaling study: the same fit on 1, 2, 4, ... ranks, up to all of the allocation.
# Each run's files go to scaling-JOB/, with its count of ranks in front of their names.
#   sbatch slurm/scaling.sbatch [train's options] DATA
#SBATCH --job-name=hpcopt-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00
set -e

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.
results=scaling-$SLURM_JOB_ID
mkdir -p "$results"

given=()
for word; do
    case $word in
    --json=* | --trace=* | --checkpoint=* | --plot=*) given+=("${word%%=*}" "${word#*=}") ;;
    *) given+=("$word") ;;
    esac
done

for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
    words=("${given[@]}") summary=$results/$ranks.json
    for ((k = 1; k < ${#words[@]}; k++)); do
        case ${words[k - 1]} in --json | --trace | --checkpoint | --plot)
            words[k]=$results/$ranks-${words[k]##*/} ;;
        esac
        [[ ${words[k - 1]} != --json ]] || summary=${words[k]}
    done
    start=$(date +%s.%N)
    srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=1 --wait=0 --nodes=$nodes --ntasks=$ranks \
        --cpus-per-task="$SLURM_CPUS_PER_TASK" python -m hpcopt.train \
        -q --threads "$SLURM_CPUS_PER_TASK" --json "$summary" "${words[@]}" "$results/model.h5"
    runs+=("$ranks" "$start" "$(date +%s.%N)" "$summary")
done

# Cross-validation alone reports no solve, so the whole command is timed in its place.
python - "${runs[@]}" <<'PYTHON'
import json, sys

words, first = sys.argv[1:], None
print("ranks  solve, s  communicating, s  speed-up")
for k in range(0, len(words), 4):
    ranks, start, end, path = words[k : k + 4]
    run = json.load(open(path))
    seconds = run.get("solve_seconds", float(end) - float(start))
    first = first or seconds
    waiting = run.get("comm_seconds", float("nan"))
    print(f"{ranks:>5} {seconds:9.2f} {waiting:17.2f} {first / seconds:9.2f}")
PYTHON
