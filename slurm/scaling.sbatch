#!/bin/bash
# A scaling study: the same fit on 1, 2, 4, ... ranks, up to all of the allocation.
#   sbatch slurm/scaling.sbatch [train's options] DATA
#SBATCH --job-name=hpcopt-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=1:00:00
set -e

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
results=scaling-$SLURM_JOB_ID
mkdir -p "$results"

for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
    srun --mpi=pmi2 --wait=3 --nodes=$nodes --ntasks=$ranks python -m hpcopt.train \
        -q --threads 1 --json "$results/$ranks.json" "$@" "$results/model.h5"
done

python - "$results" <<'PYTHON'
import json, pathlib, sys

runs = [json.loads(path.read_text()) for path in pathlib.Path(sys.argv[1]).glob("*.json")]
runs.sort(key=lambda run: run["ranks"])
print("ranks  solve, s  communicating, s  speed-up")
for run in runs:
    seconds, first = run["solve_seconds"], runs[0]["solve_seconds"]
    print(f"{run['ranks']:5} {seconds:9.2f} {run['comm_seconds']:17.2f} {first / seconds:9.2f}")
PYTHON
