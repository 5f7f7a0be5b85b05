#!/usr/bin/env bash
# Start or stop a Slurm of one node on 127.0.0.1, for tests. It needs root on Debian.
# Its files are all in the given folder, so a Slurm that the machine already has is left alone.
# HISADASK_SLURM_CPUS may claim more CPUs than there are, so that several jobs run at once.
set -euo pipefail
action=$1
folder=$(realpath -m "$2")
export SLURM_CONF=$folder/slurm.conf

stop() {
  for name in slurmd slurmctld munged; do
    if [ -f "$folder/$name.pid" ]; then
      pid=$(cat "$folder/$name.pid")
      if [ "$(cat "/proc/$pid/comm" 2>/dev/null)" = "$name" ]; then
        kill "$pid"
        timeout 5 tail --pid="$pid" -s 0.1 -f /dev/null || true
      fi
      rm -f "$folder/$name.pid"
    fi
  done
}

stop
[ "$action" = stop ] && exit 0

if ! type slurmctld slurmd sbatch munged >/dev/null 2>&1; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurmctld slurmd slurm-client munge
fi

node=$(hostname -s)
mkdir -p "$folder"/{state,spool}
[ -f "$folder/munge.key" ] || mungekey --create --keyfile "$folder/munge.key"
cat > "$SLURM_CONF" <<CONF
ClusterName=hisadask
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$folder/munge.socket
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
ReturnToService=2
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
NodeName=$node NodeAddr=127.0.0.1 CPUs=${HISADASK_SLURM_CPUS:-$(nproc)} RealMemory=$(awk '/MemTotal/ {print int($2 / 1100)}' /proc/meminfo)
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" --pid-file "$folder/munged.pid" \
  --log-file "$folder/munged.log" --seed-file "$folder/munged.seed"
slurmctld -c
slurmd -N "$node"
for _ in $(seq 60); do
  if [ "$(sinfo -h -o %T 2>/dev/null)" = idle ]; then
    echo "Slurm is up. To use it: export SLURM_CONF=$SLURM_CONF"
    exit 0
  fi
  sleep 0.5
done
echo "Slurm did not come up; see the logs in $folder" >&2
exit 1
