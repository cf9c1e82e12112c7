"""Run the manual's commands for several machines on two hosts that this script makes.

sudo .venv/bin/python tools/two_hosts.py [--only study|ranks]

It needs Linux, root, iproute2 and util-linux. Each host has its own network, name, processes and
/tmp. One cable joins the two, and neither has a route to anything else.
"""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import psutil

ADDRESSES = {"first-host": "192.0.2.1", "second-host": "192.0.2.2"}
ROOT = Path(__file__).resolve().parents[1]
PATIENCE_SECONDS = 900  # Ray waits up to 7 minutes for a silent host.
SMALL = "--num-cpus 1 --object-store-memory 80000000"
STUDY = """
base:
  {rounds: 10, checkpoint_every: 2, data.dataset: mnist-sample, data.num_nodes: 5,
   channel: "held.py:Held"}
variants: {paper: {}, tracking: {aggregator: Tracking}}
seeds: 2
baseline: paper
"""
HELD_CHANNEL = """
import pathlib, socket, time
from airfl_lightning.wireless import Rician

class Held(Rician):
    def draw(self, num_nodes, num_antennas, seed, round):
        while round == 5 and pathlib.Path("hold").exists():
            pathlib.Path(f"{socket.gethostname()}.held").touch()
            time.sleep(0.2)
        return super().draw(num_nodes, num_antennas, seed, round)
"""
# Ray finds its own address from the route to a public one, and these hosts have no such route.
# Its API server would call metadata and statistics servers, even with both flags off.
OFFLINE_RAY = """
import os
from unittest.mock import patch
own = os.environ["HOST_ADDRESS"]
patch("ray._private.services.node_ip_address_from_perspective", lambda *_: own).start()
patch("ray._private.node.Node.start_api_server").start()
"""
RUN = (
    f"python {shlex.quote(str(ROOT / 'train.py'))} --rounds 6 --data.dataset mnist-sample "
    "--data.num_nodes 5 --trainer.precision 64-true"
)


def ip(arguments: str) -> None:
    subprocess.run(["ip", *arguments.split()], check=True)


class Host:
    """A set of namespaces. All its processes end with its first, which ends with this script."""

    def __init__(self, name: str, shared: Path, stack: ExitStack) -> None:
        self.name, self.network, self._shared = name, f"airfl-{os.getpid()}-{name}", shared
        ip(f"netns add {self.network}")
        stack.callback(ip, f"netns delete {self.network}")
        # As on Debian and Ubuntu, a host knows its own name as a loopback address.
        known = ADDRESSES | {"localhost": "127.0.0.1", name: "127.0.1.1"}
        files = {
            "hosts": "".join(f"{address} {host}\n" for host, address in known.items()),
            "nsswitch.conf": "hosts: files\n",
            "resolv.conf": "nameserver 127.0.0.1\n",
        }
        steps = [f"hostname {name}", "mount -t tmpfs none /tmp", "mount -t tmpfs none /dev/shm"]
        for file, text in files.items():
            steps += [f"echo {shlex.quote(text)} >/tmp/{file}", f"mount -B /tmp/{file} /etc/{file}"]
        steps += ["ip link set lo up", "echo ready", "read end"]
        unshare = ["unshare", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._init = subprocess.Popen(
            ["ip", "netns", "exec", self.network, *unshare, "sh", "-c", " && ".join(steps)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        stack.callback(self.kill)
        if not self._init.stdout.readline():
            sys.exit(f"{name} did not start.")

    def start(self, command: str, **variables: str) -> subprocess.Popen:
        """Run a shell command here, in the shared folder."""
        print(f"{self.name}$ {command}", flush=True)
        (inside,) = psutil.Process(self._init.pid).children()
        enter = ["nsenter", "--target", str(inside.pid), "--net", "--uts", "--pid", "--mount"]
        environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "HOME": "/tmp",
            "HOST_ADDRESS": ADDRESSES[self.name],
            "OMP_NUM_THREADS": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_raylet_start_wait_time_s": str(PATIENCE_SECONDS),  # The hosts share the cores.
        }
        return subprocess.Popen(
            [*enter, "sh", "-c", f"cd {self._shared} && {command}"],
            env=environment | variables,
            stdin=subprocess.DEVNULL,
        )

    def unplug(self) -> None:
        """Go silent, without closing any connection."""
        ip(f"-n {self.network} address flush dev eth0")

    def kill(self) -> None:
        self._init.communicate()


@contextmanager
def two_hosts() -> Iterator[tuple[Host, Host, Path]]:
    """The hosts, and the folder that both see."""
    with ExitStack() as stack:
        shared = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        first, second = hosts = [Host(name, shared, stack) for name in ADDRESSES]
        ip(f"-n {first.network} link add eth0 type veth peer name eth0 netns {second.network}")
        for host in hosts:
            ip(f"-n {host.network} address add {ADDRESSES[host.name]}/30 dev eth0")
            ip(f"-n {host.network} link set eth0 up")
        yield first, second, shared


def finish(*processes: subprocess.Popen) -> None:
    until(lambda: all(process.poll() == 0 for process in processes), *processes)


def until(condition: Callable[[], bool], *processes: subprocess.Popen) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if any(process.poll() for process in processes) or time.monotonic() > deadline:
            sys.exit("A command failed, or took too long.")
        time.sleep(0.2)


def start_ray(first: Host, second: Host, shared: Path) -> dict[str, str]:
    """Start the cluster. Returns the variables for a command that joins it."""
    (shared / "site").mkdir()
    (shared / "site/sitecustomize.py").write_text(OFFLINE_RAY)
    offline = {"PYTHONPATH": f"{ROOT}:{shared / 'site'}"}
    finish(first.start("ray get-auth-token --generate >/dev/null && cp -r ~/.ray token"))
    finish(second.start("mv token ~/.ray"))
    head = "ray start --head --port 6379 --include-dashboard false --disable-usage-stats"
    finish(first.start(f"{head} {SMALL}", **offline))
    finish(second.start(f"ray start --address first-host:6379 {SMALL}", **offline))
    return offline


def study(first: Host, second: Host, shared: Path) -> None:
    """Lose a host in the middle of a trial, and compare with a local study."""
    (shared / "study.yaml").write_text(STUDY)
    (shared / "held.py").write_text(HELD_CHANNEL)
    (shared / "hold").touch()
    command = "airfl sweep study.yaml --out ray --backend ray --address first-host:6379"
    sweep = first.start(command, **start_ray(first, second, shared))
    until(lambda: len(list(shared.glob("*.held"))) == 2, sweep)
    second.unplug()
    second.kill()
    (shared / "hold").unlink()
    killed = time.monotonic()
    finish(sweep)
    print(f"The study ended {time.monotonic() - killed:.0f} s after second-host was killed.")
    finish(first.start("airfl sweep study.yaml --out local --workers 1"))
    for table in ("results.csv", "curves.csv", "summary.csv"):
        if (shared / "ray" / table).read_bytes() != (shared / "local" / table).read_bytes():
            sys.exit(f"{table} differs from the local study's.")
    print("A host was killed in round 5, and the tables equal a local study's byte for byte.")


def ranks(first: Host, second: Host, shared: Path) -> None:
    """Shard a run over the hosts, and compare with one process."""
    meeting = "MASTER_ADDR=first-host MASTER_PORT=29500"
    finish(
        *(
            host.start(f"{meeting} NODE_RANK={rank} {RUN} --trainer.num_nodes 2 --out sharded")
            for rank, host in enumerate((first, second))
        )
    )
    finish(first.start(f"{RUN} --out single"))
    tables = [pd.read_csv(shared / name / "metrics.csv") for name in ("sharded", "single")]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6, atol=1e-15)  # A bias of 0 rounds to 1e-17.
    print("The sharded run's metrics equal one process's to 6 digits.")


def main() -> None:
    checks = {"study": study, "ranks": ranks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=checks)
    only = parser.parse_args().only
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up then too.
    for name in [only] if only else checks:
        with two_hosts() as made:
            checks[name](*made)


if __name__ == "__main__":
    main()
