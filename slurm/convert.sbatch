#!/bin/bash
# Turn text files into a store. All ranks parse and one writes, so one node is enough.
#   sbatch slurm/convert.sbatch [convert's options] INPUT... OUTPUT.h5
#SBATCH --job-name=hpcopt-convert
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=2:00:00

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH

srun --mpi=pmi2 --wait=3 python -m hpcopt.convert "$@"
