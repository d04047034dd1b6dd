#!/bin/bash
# Start a Spark cluster inside the allocation, one worker on each node, and train on it.
#   sbatch slurm/spark.sbatch [train's options] DATA [MODEL]
#SBATCH --job-name=hpcopt-spark
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00

# Load your site's modules here, Java among them. SPARK_LOCAL_DIRS should name a disk on each node.
PATH=$PWD/.venv/bin:$PATH
unset ${!SLURM_CPU_BIND@} ${!PMI_@} # A job that submits this one would leave its own.
host=${SPARK_MASTER_HOST:-$(hostname)}
port=$((20000 + SLURM_JOB_ID % 10000))
master=spark://$host:$port

# Without a secret, any user of the cluster could run code as you.
export SPARK_CONF_DIR=$(mktemp -d "$PWD/spark-$SLURM_JOB_ID.XXXX")
trap 'kill $(jobs -p); wait; rm -rf "$SPARK_CONF_DIR"' EXIT
cat >"$SPARK_CONF_DIR/spark-defaults.conf" <<CONFIGURATION
spark.authenticate true
spark.authenticate.secret $(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
spark.master.rest.enabled false
spark.ui.killEnabled false
spark.cores.max $((SLURM_JOB_NUM_NODES * SLURM_CPUS_PER_TASK))
spark.scheduler.minRegisteredResourcesRatio 1
CONFIGURATION

log=spark-$SLURM_JOB_ID.log
spark-class org.apache.spark.deploy.master.Master --host "$host" --port $port >"$log" 2>&1 &
for _ in $(seq 300); do
    grep -q 'elected leader' "$log" && break
    sleep 0.2
done
srun --export=ALL --kill-on-bad-exit=0 --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    spark-class org.apache.spark.deploy.worker.Worker \
    --cores "$SLURM_CPUS_PER_TASK" --work-dir "$SPARK_CONF_DIR/work" "$master" >>"$log" 2>&1 &

python -m hpcopt.train --backend spark --master "$master" "$@"
