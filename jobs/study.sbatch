#!/usr/bin/env bash
# A mesh study as a job array. Each task runs its share of the cases and requeues itself as
# needed, and one more job merges the results. The arguments are those of `hpc-hybrid study`:
#
#   sbatch jobs/study.sbatch ode --grids 51,101,201,401 -o ode-study

# ======================== SITE SETTINGS: edit this block only ========================
#SBATCH --job-name=hpc-hybrid-study
#SBATCH --array=1-4
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=3
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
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
# ================================ END OF SITE SETTINGS ===============================

set -euo pipefail
# shellcheck source=jobs/requeue.sh
source "$checkout/jobs/requeue.sh" || {
  echo "Submit from the hpc-hybrid checkout, or set HPC_HYBRID_CHECKOUT to it." >&2
  exit 2
}

if [ -n "${HPC_HYBRID_MERGE:-}" ]; then
  exec "${program[@]}" study --merge "$@"
fi

parts=${SLURM_ARRAY_TASK_COUNT:?} first=${SLURM_ARRAY_TASK_MIN:?} last=${SLURM_ARRAY_TASK_MAX:?}
part=$((SLURM_ARRAY_TASK_ID - first + 1))
if [ $((last - first + 1)) -ne "$parts" ]; then
  echo "The array must have no gaps, as in --array=1-$parts." >&2
  exit 2
fi

# The merge is this script again, so that it has the same site settings. It waits for tasks that
# fail too: it then writes the finished cases and exits with 75.
if [ "$part" -eq 1 ] && [ "${SLURM_RESTART_COUNT:-0}" -eq 0 ]; then
  HPC_HYBRID_MERGE=yes HPC_HYBRID_CHECKOUT=$checkout sbatch --export=ALL \
    --job-name=hpc-hybrid-merge --dependency="afterany:$SLURM_ARRAY_JOB_ID" \
    --array=1 --nodes=1 --ntasks-per-node=1 --partition="$SLURM_JOB_PARTITION" \
    ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} "$0" "$@" ||
    echo "Could not submit the merge. When all tasks are done, run study with --merge." >&2
fi

run_and_requeue "$most_requeues" "${launcher[@]}" "${program[@]}" study --part "$part/$parts" "$@"
