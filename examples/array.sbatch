#!/bin/bash
# One shard of a replay for each task of a Slurm job array. Its arguments go to `rfireplay run`:
#
#     job=$(sbatch --parsable array.sbatch INPUT --out RUN)
#     sbatch --dependency=afterany:$job --wrap "rfireplay merge RUN"
#
# If tasks fail or run out of time, submit the same again: finished segments are kept.
#SBATCH --job-name=rfireplay
#SBATCH --array=1-8
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --output=rfireplay-%A-%a.log

# To repeat only shard 3 of 8: SHARDS=8 sbatch --array=3 array.sbatch ...
exec rfireplay run "$@" --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}"
