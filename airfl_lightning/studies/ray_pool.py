"""Workers on Ray: one started here on loopback, or a cluster that shares this machine's storage."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.core.version import __version__
from airfl_lightning.studies.local_pool import LocalPool
from airfl_lightning.studies.pool import (
    VISIBLE_GPUS,
    Job,
    Outcome,
    Pool,
    attempt,
    thread_environment,
)

_LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")
_CONNECT_SECONDS = 10
#: In a Ray worker, its child process, under the GPU that it was started on.
_child: dict[str, LocalPool] = {}


class RayPool(Pool):
    """Runs each job as a Ray task. Ray keeps its workers, so each imports Lightning once.

    Args:
        address: The cluster's HOST:PORT or auto. None starts a Ray that ends with the pool.
        limit: The most jobs at a time. None leaves it to the cluster's resources.
        cpus: CPUs, and threads, for each job.
        gpus: The share of a GPU for each job. None takes a whole one if the cluster has any.
        preload: The module that the jobs need.
    """

    def __init__(
        self,
        address: str | None,
        limit: int | None,
        cpus: int,
        gpus: float | None,
        preload: str = "airfl_lightning",
    ) -> None:
        super().__init__()
        self._ray = ray = connect(address, local_cpus=(limit or 1) * cpus)
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if gpus is None:
            gpus = float(any(node.get("GPU", 0) for node in nodes))
        try:
            _require_room(nodes, cpus, gpus)
        except InputError:
            self.close()
            raise
        ours = {name: text for name, text in os.environ.items() if name.startswith("AIRFL_")}
        if address is None:
            ours["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        self._task = ray.remote(
            num_cpus=cpus,
            num_gpus=gpus,
            max_retries=0,  # The sweep counts the attempts, on either backend.
            max_calls=0,  # By default Ray ends a worker after each task that has a GPU.
            runtime_env={"env_vars": ours | thread_environment(cpus)},
        )(_execute)
        self._attempt = partial(_attempt_on_assigned_gpu, cpus, preload) if gpus else attempt
        self._limit = limit or sys.maxsize
        self._keys: dict[Any, int] = {}

    def _dispatch(self) -> None:
        while self._waiting and len(self._keys) < self._limit:
            key, job = self._waiting.popleft()
            task = self._task.remote(partial(self._attempt, job), os.getcwd(), __version__)
            self._keys[task] = key

    def _collect(self, seconds: float) -> list[tuple[int, Outcome]]:
        ready, _ = self._ray.wait(list(self._keys), timeout=seconds)
        return [(self._keys.pop(task), self._outcome(task)) for task in ready]

    def _stop_running(self) -> None:
        for task in reversed(self._keys):  # The queued ones first, or they would start.
            self._ray.cancel(task)  # A running task sees this as Ctrl-C.

    def close(self) -> None:
        self._ray.shutdown()

    def _outcome(self, task: Any) -> Outcome:
        errors = self._ray.exceptions
        try:
            outcome: Outcome = self._ray.get(task)
        except errors.RayTaskError as error:
            hint = " Install airfl-lightning on every node." * isinstance(error, ImportError)
            # A task that is cancelled before its first round ends this way too.
            return Outcome(
                error=f"Ray could not run it: {error.cause}{hint}", lost=self._interrupted
            )
        except errors.RayError as error:
            cause = str(error).strip().partition("\n")[0]
            return Outcome(error=f"Ray lost its worker: {cause}", lost=True)
        return outcome


def connect(address: str | None, local_cpus: int) -> Any:
    """Join the cluster at `address`, or start a private Ray; returns the `ray` module."""
    loopback = address is None or (address != "auto" and _reach(address) in _LOOPBACK_HOSTS)
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, RAY_USAGE_STATS_ENABLED="0"))
        os.environ.pop("RAY_ADDRESS", None)
        if loopback:  # Despite its name, this keeps Ray on loopback on every system.
            os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        try:
            import ray
        except ImportError as error:
            raise InputError("--backend ray needs Ray: install airfl-lightning[ray].") from error
        if ray.is_initialized():
            raise InputError("--backend ray connects by itself: call ray.shutdown() first.")
        if threading.current_thread() is threading.main_thread():  # Ray takes over SIGTERM.
            stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        if loopback:  # Ray reads the variable on import, which may have come before.
            stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        own: dict[str, Any] = {}
        if address is None:
            # With the dashboard and usage statistics both off, this server would still ask the
            # cloud providers' metadata addresses where it runs. Tasks do not need it.
            stack.enter_context(patch("ray._private.node.Node.start_api_server"))
            own = {"num_cpus": local_cpus, "include_dashboard": False}
        try:
            ray.init(address or "local", logging_level=logging.ERROR, **own)
        except (OSError, RuntimeError, ValueError) as error:
            if address is None:
                raise SimulationError(f"Ray did not start: {error}") from error
            raise InputError(f"--address {address}: {error}") from error
    return ray


def _reach(address: str) -> str:
    """The address's host, once it has answered. Ray itself would retry for minutes."""
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65_535:
        raise InputError(f"--address must be the head node's HOST:PORT or auto, not {address!r}.")
    try:
        socket.create_connection((host, int(port)), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"--address {address}: no Ray cluster answers ({error}).") from error
    return host


def _require_room(nodes: list[dict[str, float]], cpus: int, gpus: float) -> None:
    # Ray would wait for such a node for ever.
    if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in nodes):
        raise InputError(
            f"No Ray node has room for --cpus_per_trial {cpus} and --gpus_per_trial {gpus:g}."
        )


def _execute(call: Callable[[], Outcome], working_folder: str, version: str) -> Outcome:
    node = f"The Ray node {socket.gethostname()}"
    if version != __version__:
        return Outcome(error=f"{node} has airfl-lightning {__version__}, not {version}.")
    try:
        os.chdir(working_folder)  # The study's relative paths start here.
    except OSError:
        return Outcome(error=f"{node} has no {working_folder}. Start the sweep on shared storage.")
    return call()


def _attempt_on_assigned_gpu(threads: int, preload: str, job: Job) -> Outcome:
    """Run a job in a child process, which is kept for as long as Ray assigns the same GPU.

    Ray sets the visible GPU anew for each task, but CUDA reads it only once in a process.
    """
    gpu = os.environ.get(VISIBLE_GPUS, "")
    if gpu not in _child:
        _end_child()
        _child[gpu] = LocalPool(1, threads, preload)
    pool, cancelled = _child[gpu], False
    ended: list[tuple[int, Outcome]] = []
    pool.submit(0, job)
    while not ended:
        try:
            ended = pool.wait(0.25)
        except KeyboardInterrupt:  # The task is cancelled, and the trial should save.
            pool.interrupt()
            cancelled = True
    if cancelled:
        _end_child()
    return ended[0][1]


def _end_child() -> None:
    while _child:
        _child.popitem()[1].close()
