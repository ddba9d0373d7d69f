#!/bin/bash
# One job on four nodes: sbatch configs/cluster.sbatch configs/gene.toml
# A requeued job resumes from its checkpoint. For GPUs, ask for one task a node or one a GPU.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue

source .venv/bin/activate
srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" jaxtau run "$1" --distributed
