#!/usr/bin/env bash
# One run in which several ranks share each chain's PETSc solve. It requeues itself until it is
# complete. The arguments are those of `hpc-hybrid run`:
#
#   sbatch jobs/ranks-per-chain.sbatch robin-2d --set model.cells=512 --chains 32 -o plate.h5

# ======================== SITE SETTINGS: edit this block only ========================
#SBATCH --job-name=hpc-hybrid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
##SBATCH --account=my-project
##SBATCH --partition=compute
#SBATCH --requeue
#SBATCH --open-mode=append

# module load python openmpi hdf5 petsc
checkout=${HPC_HYBRID_CHECKOUT:-$SLURM_SUBMIT_DIR}
program=("$checkout/.venv/bin/hpc-hybrid")
# --wait ends the step when a rank is lost. --kill-on-bad-exit would also kill ranks that are
# leaving after a clean early stop, and hide their status.
launcher=(srun --mpi=pmix --wait=20 --kill-on-bad-exit=0)
most_requeues=50
# Consecutive ranks share a solve, so a divisor of the tasks per node keeps it within a node.
ranks_per_chain=2
# ================================ END OF SITE SETTINGS ===============================

set -euo pipefail
# shellcheck source=jobs/requeue.sh
source "$checkout/jobs/requeue.sh" || {
  echo "Submit from the hpc-hybrid checkout, or set HPC_HYBRID_CHECKOUT to it." >&2
  exit 2
}

export SLURM_DISTRIBUTION=block
run_and_requeue "$most_requeues" "${launcher[@]}" "${program[@]}" run --continue \
  --set model.solver=petsc --ranks-per-chain "$ranks_per_chain" "$@"
