"""Pretended hosts, Slurm on them, and the comparison of two runs."""

import json
import os
import re
import subprocess
import time

import numpy as np
import pytest

# This range is reserved for documentation, and the hosts have no route to any other.
ADDRESSES = {"alpha": "192.0.2.1", "beta": "192.0.2.2"}
# Only a hang should reach this, even on a busy machine that has yet to compile the kernels.
TIMEOUT = 300


def wait_for(what, condition):
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.25)
    return value


def summary(results):
    return json.loads((results / "summary.json").read_text())


def assert_same_answer(results, reference):
    masses = []
    for folder in (results, reference):
        with np.load(folder / "barycenter.npz") as saved:
            # The order of the points depends on the ranks.
            masses.append((saved["weights"] * saved["values"])[np.lexsort(saved["points"].round(9).T)])
    assert np.abs(masses[0] - masses[1]).sum() < 1e-6 * masses[1].sum()
    ours, theirs = summary(results), summary(reference)
    assert ours["status"] == theirs["status"] == "converged"
    assert ours["iterations"] == theirs["iterations"]
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-6)


class Host:
    """It shares the files with the others, as a cluster's nodes do, but not its name, network or shared memory."""

    def __init__(self, name):
        setup = f"echo {name} > /proc/sys/kernel/hostname; mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /dev/shm"
        # A process that sleeps keeps the namespaces alive.
        command = ["unshare", "--net", "--uts", "--ipc", "--mount", "sh", "-ec", f"{setup}; echo; exec sleep infinity"]
        self._keeper = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert self._keeper.stdout.readline(), f"the host {name} could not be made"
        self.name, self.pid = name, self._keeper.pid
        self.enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--ipc", "--mount"]

    def run(self, *command, cwd="/", env=None):
        """Its standard output. It must succeed."""
        process = subprocess.run(
            [*self.enter, "env", f"--chdir={cwd}", *map(str, command)],
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
        assert process.returncode == 0, f"{command} on {self.name}:\n{process.stdout}{process.stderr}"
        return process.stdout.strip()


class Slurm:
    """The first host is also the controller. All of its config and state is in `folder`."""

    def __init__(self, folder, hosts):
        self.folder, self._head, self._daemons = folder, hosts[0], {}
        # If the tests themselves run in a job or a user has set defaults, those are for another Slurm.
        self._env = {
            key: value for key, value in os.environ.items() if not re.match("SLURM|SBATCH|SQUEUE|SCANCEL", key)
        }
        self._env |= {"SLURM_CONF": str(folder / "slurm.conf")}
        folder.mkdir(mode=0o755)
        settings = {
            "ClusterName": "fenicsbary",
            "SlurmctldHost": self._head.name,
            "SlurmctldPort": 26817,
            "SlurmdPort": 26818,
            "AuthInfo": f"socket={folder}/munge",
            "StateSaveLocation": folder / "controller",
            "SlurmctldPidFile": folder / "controller.pid",
            "SlurmdSpoolDir": folder / "%n",
            "SlurmdPidFile": folder / "%n.pid",
            "SlurmdLogFile": folder / "%n-steps.log",
            "MailProg": "/bin/true",
            # This needs no control groups, which belong to the real machine.
            "ProctrackType": "proctrack/pgid",
            # A busy machine may be slow to answer, and slow to save once a job has been told to stop.
            "MessageTimeout": 60,
            "KillWait": 120,
            "OverTimeLimit": 5,
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
            # The nodes have the processors that are stated here, whatever the real machine has.
            "SlurmdParameters": "config_overrides",
            "NodeName": f"{','.join(ADDRESSES)} CPUs=2",
            "PartitionName": "main Nodes=ALL Default=YES",
        }
        (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")

        (folder / "munge.key").touch(mode=0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._start(self._head, "munged", "--foreground", f"--socket={folder}/munge", *files)
        self._wait_for("munged", (folder / "munge.pid").exists)
        self._start(self._head, "slurmctld", "-D")
        self._wait_for("slurmctld", lambda: "Running as primary" in self._log("slurmctld-alpha").read_text())
        for host in hosts:
            (folder / host.name).mkdir()
            self._start(host, "slurmd", "-D")
        self._wait_for("the nodes", lambda: self.run("sinfo", "--noheader", "--format=%D %t") == "2 idle")

    def run(self, *command, cwd="/"):
        return self._head.run(*command, cwd=cwd, env=self._env)

    def wait_for_job(self, job, *states):
        """The fields of `scontrol show job`, once it is in one of these states and has left its nodes."""

        def fields():
            shown = dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job)))
            # A job is also pending before its first start.
            state = "REQUEUED" if shown["JobState"] == "PENDING" and shown["Restarts"] != "0" else shown["JobState"]
            return shown | {"JobState": state} if state in states else None

        return self._wait_for(f"job {job} to be one of {states}", fields)

    def _log(self, name):
        return self.folder / f"{name}.log"

    def _start(self, host, *command):
        name = f"{command[0]}-{host.name}"
        with self._log(name).open("w") as log:
            self._daemons[name] = subprocess.Popen([*host.enter, *command], env=self._env, stdout=log, stderr=log)

    def _wait_for(self, what, condition):
        def checked():
            for name, daemon in self._daemons.items():
                assert daemon.poll() is None, f"{name} has ended:\n{self._log(name).read_text()}"
            return condition()

        return wait_for(what, checked)
