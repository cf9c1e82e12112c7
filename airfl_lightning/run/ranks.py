"""Starting, joining and watching the processes that share out the edge nodes."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import psutil
import torch
import torch.distributed as dist

from airfl_lightning.core.cores import usable_cores
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.options.settings import TrainerSettings

# Set for the ranks that this module starts: "rank local_size machines gpus".
_CHILD = "AIRFL_RANK"
_RENDEZVOUS = "AIRFL_RENDEZVOUS"
_INTERFACE = "GLOO_SOCKET_IFNAME"


@dataclass(frozen=True)
class Layout:
    """This process's place among the ranks. `gpus` holds this machine's GPU indices, if used."""

    rank: int = 0
    local_size: int = 1
    machines: int = 1
    gpus: tuple[int, ...] = ()
    starts_ranks: bool = True

    @property
    def world_size(self) -> int:
        return self.local_size * self.machines

    @property
    def local_rank(self) -> int:
        return self.rank % self.local_size

    @property
    def gpu(self) -> int:
        return self.gpus[self.local_rank]


def inherited_layout() -> Layout | None:
    """The layout of a rank that `process_group` started."""
    if _CHILD not in os.environ:
        return None
    rank, local_size, machines, *gpus = map(int, os.environ[_CHILD].split())
    return Layout(rank, local_size, machines, tuple(gpus), starts_ranks=False)


def choose_layout(settings: TrainerSettings) -> Layout:
    """From the options, or from torchrun. SLURM's variables play no part."""
    if inherited := inherited_layout():
        return inherited
    present = torch.cuda.device_count() if settings.accelerator != "cpu" else 0
    if settings.accelerator in ("gpu", "cuda") and not present:
        raise InputError(f"--trainer.accelerator {settings.accelerator}: PyTorch sees no CUDA GPU.")
    devices = max(present, 1) if settings.devices in ("auto", -1) else settings.devices
    indices = devices if isinstance(devices, list) else list(range(int(devices)))
    if not indices or len(set(indices)) < len(indices) or (isinstance(devices, list) > present):
        raise InputError(
            f"--trainer.devices must be at least 1, or a list of different GPUs, not {devices}."
        )
    layout = Layout(0, len(indices), settings.num_nodes)
    if "TORCHELASTIC_RUN_ID" in os.environ:
        layout = _from_torchrun(layout)
        indices = indices if len(indices) == layout.local_size else list(range(layout.local_size))
    elif layout.machines > 1:
        layout = replace(layout, rank=_machine_index(layout.machines) * layout.local_size)
    if present and not all(0 <= index < present for index in indices):
        raise InputError(f"--trainer.devices asks for GPUs {indices}, but there are {present}.")
    return replace(layout, gpus=tuple(indices) if present else ())


@contextmanager
def process_group(layout: Layout) -> Iterator[None]:
    """Join the ranks, first starting this machine's others if nothing else has."""
    if layout.world_size == 1:
        yield
        return
    threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory(prefix="airfl-ranks-") as scratch:
        shared = {}
        if layout.starts_ranks and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, min(threads, usable_cores()) // layout.local_size))
            shared["OMP_NUM_THREADS"] = str(torch.get_num_threads())
        if layout.starts_ranks and layout.machines == 1:
            # One machine needs no port that the network can see.
            shared[_RENDEZVOUS] = str(Path(scratch, "rendezvous"))
        children = _Children(layout, Path(scratch), shared)
        try:
            with patch.dict(os.environ, shared):
                _join(layout)
            yield
            dist.barrier()
        except RuntimeError as error:
            if isinstance(error, SimulationError):
                raise
            is_lost = isinstance(error, dist.DistError) or "gloo" in str(error).lower()
            if (death := children.first_death(wait=2)) or is_lost:
                raise SimulationError(
                    death or f"Lost contact with another rank: {error}"
                ) from error
            raise
        finally:
            children.stop()
            if dist.is_initialized():
                dist.destroy_process_group()
            torch.set_num_threads(threads)


def exit_with_parent() -> None:
    """End this process if the one that started it disappears, even in the middle of a wait."""

    def wait_for_end_of_input() -> None:
        os.read(0, 1)  # The parent holds the other end of this pipe, and never writes.
        os._exit(1)

    threading.Thread(target=wait_for_end_of_input, daemon=True).start()


class _Children:
    """This machine's other ranks. Their output is shown only if one of them fails."""

    def __init__(self, layout: Layout, scratch: Path, shared: dict[str, str]) -> None:
        self._scratch = scratch
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._stopping = threading.Event()
        self._death: str | None = None
        last = layout.rank + (layout.local_size if layout.starts_ranks else 1)
        for rank in range(layout.rank + 1, last):
            place = " ".join(map(str, (rank, layout.local_size, layout.machines, *layout.gpus)))
            paths = os.pathsep.join(filter(None, sys.path))
            with (scratch / f"{rank}.log").open("wb") as log:
                self._processes[rank] = subprocess.Popen(
                    [sys.executable, "-m", "airfl_lightning.run.follower"],
                    env={**os.environ, **shared, _CHILD: place, "PYTHONPATH": paths},
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,  # Ctrl-C goes to the first rank, which tells the rest.
                )
        if self._processes:
            threading.Thread(target=self._watch, daemon=True).start()

    def first_death(self, wait: float) -> str | None:
        deadline = time.monotonic() + wait
        while self._processes and not self._death and time.monotonic() < deadline:
            time.sleep(0.02)
        return self._death

    def stop(self) -> None:
        self._stopping.set()
        for process in self._processes.values():
            process.kill()
            process.communicate()

    def _watch(self) -> None:
        while not self._death and not self._stopping.wait(0.05):
            failed = [(code, r) for r, p in self._processes.items() if (code := p.poll())]
            if failed:
                code, rank = min(failed)  # A killed rank comes before those that it took down.
                with suppress(OSError):
                    output = (self._scratch / f"{rank}.log").read_text(errors="replace")
                    last_line = output.strip().rpartition("\n")[2]
                    self._death = f"Rank {rank} died with status {code}. {last_line}".strip()
        # A rank that is still waiting for the dead one cannot be interrupted from Python.
        if not self._stopping.wait(10):
            print(f"error: {self._death}", file=sys.stderr, flush=True)
            os._exit(1)


def _from_torchrun(asked: Layout) -> Layout:
    rank, local, world = (int(os.environ[n]) for n in ("RANK", "LOCAL_WORLD_SIZE", "WORLD_SIZE"))
    if (
        world % local
        or asked.local_size not in (1, local)
        or asked.machines not in (1, world // local)
    ):
        raise InputError(
            f"torchrun started {world} ranks, {local} of them here, which disagrees with "
            "--trainer.devices or --trainer.num_nodes. Every machine needs the same number."
        )
    return Layout(rank, local, world // local, starts_ranks=False)


def _machine_index(machines: int) -> int:
    index = os.environ.get("NODE_RANK", "")
    has_address = "MASTER_ADDR" in os.environ and os.environ.get("MASTER_PORT", "").isdecimal()
    if not (has_address and index.isdecimal() and int(index) < machines):
        raise InputError(
            f"--trainer.num_nodes {machines} counts machines, and needs MASTER_ADDR, MASTER_PORT "
            f"and a NODE_RANK from 0 to {machines - 1} on each. Edge nodes are --data.num_nodes."
        )
    return int(index)


def _interface_towards(address: str) -> str:
    """The name of the network interface through which this machine reaches an IP address."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((address, 9))  # It looks up the route, and sends nothing.
        for name, entries in psutil.net_if_addrs().items():
            if any(entry.address == probe.getsockname()[0] for entry in entries):
                return str(name)
    raise InputError(f"No network interface leads to {address}. Name one in {_INTERFACE}.")


def _first_machine(store: dist.Store, layout: Layout) -> str:
    """MASTER_ADDR as the last rank resolves it, since a machine's own name may mean loopback."""
    if layout.rank == layout.world_size - 1:
        store.set("first machine", str(socket.getaddrinfo(os.environ["MASTER_ADDR"], 0)[0][4][0]))
    return store.get("first machine").decode()


def _join(layout: Layout) -> None:
    if layout.gpus:
        torch.cuda.set_device(layout.gpu)
    store: dist.Store
    if file := os.environ.get(_RENDEZVOUS):
        store, first = dist.FileStore(file, layout.world_size), "127.0.0.1"
    else:
        store, _, _ = next(dist.rendezvous("env://", layout.rank, layout.world_size))
        first = _first_machine(store, layout)
    # Left alone, Gloo listens where the host's name points, which on Debian is loopback.
    os.environ[_INTERFACE] = os.environ.get(_INTERFACE) or _interface_towards(first)
    dist.init_process_group(
        "cpu:gloo,cuda:nccl" if layout.gpus else "gloo",
        store=store,
        rank=layout.rank,
        world_size=layout.world_size,
    )
