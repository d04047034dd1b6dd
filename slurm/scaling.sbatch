#!/bin/bash
# A scaling study: the same fit on 1, 2, 4, ... ranks, up to all of the allocation.
# Strong scaling keeps all the rows. Weak scaling gives each rank as many as in the largest run.
# The runs' files and the plot, which needs the plot extra, go to scaling-JOB/.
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

given=() studies="strong weak"
for word; do
    case $word in
    --json=* | --trace=* | --checkpoint=* | --plot=*) given+=("${word%%=*}" "${word#*=}") ;;
    *) given+=("$word") ;;
    esac
    # Weak scaling leaves rows out by --holdout, which cannot go with these.
    case $word in --holdout* | --test* | -v* | --folds* | -C | --search*) studies=strong ;; esac
done

for ((most = 1; 2 * most <= SLURM_NTASKS; most *= 2)); do :; done
for study in $studies; do
    for ((ranks = 1; ranks <= most; ranks *= 2)); do
        name=$ranks words=("${given[@]}")
        if [[ $study == weak ]]; then
            ((ranks < most)) || break
            name=weak-$ranks words=(--holdout "$(python -c "print(1 - $ranks / $most)")" "${given[@]}")
        fi
        summary=$results/$name.json
        for ((k = 1; k < ${#words[@]}; k++)); do
            case ${words[k - 1]} in --json | --trace | --checkpoint | --plot)
                words[k]=$results/$name-${words[k]##*/} ;;
            esac
            [[ ${words[k - 1]} != --json ]] || summary=${words[k]}
        done
        nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
        start=$(date +%s.%N)
        srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=1 --wait=0 --nodes=$nodes --ntasks=$ranks \
            --cpus-per-task="$SLURM_CPUS_PER_TASK" python -m hpcopt.train \
            -q --threads "$SLURM_CPUS_PER_TASK" --json "$summary" "${words[@]}" "$results/model.h5"
        runs+=("$study" "$ranks" "$start" "$(date +%s.%N)" "$summary")
    done
done
python -m hpcopt.comparison.scaling "$results/scaling.png" "${runs[@]}"
