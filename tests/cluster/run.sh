#!/usr/bin/env bash
# Run this folder's tests, as root. `make test-cluster` does so.
#
#     tests/cluster/run.sh [PYTEST OPTIONS]
#     tests/cluster/run.sh --check            only say what this machine lacks; the status is 0 if it lacks nothing
#
# pytest runs in new namespaces for processes, mounts and the network. When the first process in them ends, however it
# ends, the kernel removes every daemon, interface and mount that the tests made.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH=$PWD/.venv/bin:$PATH:/usr/sbin:/sbin
isolated=(unshare --pid --kill-child --mount-proc --net --uts --ipc)

lacks() {
    echo "The cluster tests cannot run here: they need $1" >&2
    exit 77
}

((EUID == 0)) || lacks "root, to make namespaces and to start Slurm."
missing=()
for pair in ip:iproute2 mount:mount munged:munge sbatch:slurm-client slurmctld:slurmctld slurmd:slurmd unshare:util-linux; do
    command -v "${pair%:*}" > /dev/null || missing+=("${pair#*:}")
done
((${#missing[@]} == 0)) || lacks "these Debian packages: ${missing[*]}"
refusal=$("${isolated[@]}" sh -ec 'mount -t sysfs sysfs /sys; ip link add type veth' 2>&1) ||
    lacks "namespaces with a virtual network, which this machine refuses: $refusal"
[[ ${1:-} != --check ]] || exit 0

folder=$(mktemp -d)
tests=
# shellcheck disable=SC2317
finish() {
    if [[ -n $tests ]] && kill -KILL "$tests" 2> /dev/null; then
        wait "$tests" 2> /dev/null || true
    fi
    rmdir "$folder"
}
trap finish EXIT

# The folder's content is a mount, so it goes with the namespaces too. The shell stays as their first process, since
# that one must reap orphans. setpriv ends them even if this script is killed outright.
# shellcheck disable=SC2016
FENICSBARY_CLUSTER=$folder TMPDIR=$folder setpriv --pdeathsig KILL "${isolated[@]}" bash -ec '
    mount -t tmpfs -o mode=755 tmpfs "$FENICSBARY_CLUSTER"
    python -m pytest tests/cluster -p no:cacheprovider "$@" || exit' bash "$@" &
tests=$!
status=0
wait "$tests" || status=$?
tests=
exit "$status"
