#!/bin/bash
# Turn text files into a store. Every rank reads and writes, so more nodes are faster.
#   sbatch slurm/convert.sbatch [convert's options] INPUT... OUTPUT.h5
#SBATCH --job-name=hpcopt-convert
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=2:00:00

# Load your site's modules here. For Open MPI, use --mpi=pmix.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.

srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=1 --wait=0 python -m hpcopt.convert "$@"
