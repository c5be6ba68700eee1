#!/usr/bin/env bash
# Starts a one-node Slurm cluster, runs the workflow and the dask-jobqueue recipe on it, cancels a job of each midway,
# and stops the cluster. Needs root, Debian's slurm-wlm, munge and iproute2, and this package's `cluster` extra.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

# Slurm listens on every address that it finds, so it gets a network of its own that has only the loopback. It also
# gets its own processes, so that all of them end with this script.
if [ "${1:-}" != --inside ]; then
  exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" --inside
fi
hostname localhost
ip link set lo up
# Slurm resolves no name on a machine whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

scratch=$(mktemp -d)
trap 'scontrol shutdown || true; kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
mkdir "$scratch"/{state,spool,etc}
# Snakemake hides SLURM_CONF from its jobs, so the settings go in the usual place, as only this script sees it.
mount --bind "$scratch/etc" /etc/slurm
export NUMBA_CACHE_DIR=${NUMBA_CACHE_DIR:-$scratch/kernels}
cat >/etc/slurm/slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=6000
PartitionName=trial Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile "$scratch/munge.key"
munged --foreground --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" \
  --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" 2>"$scratch/munge.log" &
sleep 1
slurmctld -D >"$scratch/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$scratch/slurmd.log" 2>&1 &
timeout 40 bash -c 'until [ "$(sinfo --noheader --format=%T)" = idle ]; do sleep 1; done' || { cat "$scratch"/*.log; exit 1; }
sinfo --version
glmeiv-sc compile

cancel_a_shard() {
  until compgen -G "$scratch/workflow/results/progress/*/shard-2-of-2/genes-*.npz" >/dev/null; do sleep 0.02; done
  job=$(squeue --noheader --states=RUNNING --format='%i %k' | awk '/fit.*2$/ {print $1}')
  scancel "$job"
}
cancel_a_shard &
# This cluster keeps no accounts, so Snakemake must ask squeue about its jobs.
N_GENES=6000 python "$here/check.py" "$scratch/workflow" --profile "$here/profiles/slurm" \
  --slurm-no-account --slurm-status-command squeue --slurm-init-seconds-before-status-checks 5 ||
  { tail -n 20 "$scratch"/workflow/{.snakemake/slurm_logs/*,results/logs}/*.log; exit 1; }
squeue --states=CANCELLED --noheader | grep .
grep Resumed "$scratch/workflow/results/logs/fit-2.log"

python "$here/check_jobqueue.py" "$scratch/jobqueue"
