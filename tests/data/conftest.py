"""Tiny stand-ins for MNIST and Fashion-MNIST, and a loopback mirror that every test is held to."""

import gzip
import hashlib
import struct
import threading
from contextlib import suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from airfl_lightning.data.mnist import FILES, IDX_DATASETS


class MirrorHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        mirror, name = self.server, self.path.rpartition("/")[2]
        mirror.requests.append(name)
        if name not in mirror.files:
            self.send_error(403)
            return
        content = mirror.files[name]
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(content[:10])
            if mirror.resets:
                mirror.resets -= 1
                return
            if name == mirror.stall_once_on:
                mirror.stall_once_on = None
                mirror.stalled.set()
                mirror.closing.wait()
            self.wfile.write(content[10:])

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def mirror(monkeypatch, tmp_path):
    """Answers 403 until it is given `files`."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), MirrorHandler)
    server.files, server.requests, server.stall_once_on = {}, [], None
    server.resets = 0
    server.stalled, server.closing = threading.Event(), threading.Event()
    server.url = f"http://127.0.0.1:{server.server_port}/files/"
    threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
    for name in ("MNIST", "FASHION_MNIST", "CIFAR10"):
        monkeypatch.setenv(f"AIRFL_{name}_MIRROR", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("AIRFL_DATA_DIR", str(tmp_path / "default"))
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()


def _stand_in(monkeypatch, name, seed):
    rng = np.random.default_rng(seed)
    arrays = []
    for count in (60, 20):
        arrays.append(rng.integers(0, 256, (count, 28, 28), np.uint8))
        arrays.append(rng.permutation(np.arange(count) % 10).astype(np.uint8))
    raw = {
        file: struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()
        for file, array in zip(FILES, arrays, strict=True)
    }
    sums = tuple(hashlib.sha256(content).hexdigest() for content in raw.values())
    monkeypatch.setitem(IDX_DATASETS, name, replace(IDX_DATASETS[name], sha256=sums))
    packed = {f"{file}.gz": gzip.compress(content) for file, content in raw.items()}

    def write(folder, files=packed):
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)

    return SimpleNamespace(arrays=arrays, raw=raw, packed=packed, write=write)


@pytest.fixture
def mnist(monkeypatch):
    return _stand_in(monkeypatch, "mnist", seed=1)


@pytest.fixture
def fashion(monkeypatch):
    return _stand_in(monkeypatch, "fashion-mnist", seed=2)


@pytest.fixture
def npz(tmp_path):
    """Writes an .npz whose input i is the number i, with any array replaced or (None) left out."""

    def write(**changes):
        arrays = {
            "x_train": np.arange(103.0)[:, None],
            "y_train": np.arange(103) % 5,
            "x_test": np.arange(10.0)[:, None],
            "y_test": np.arange(10) % 5,
        } | changes
        file = tmp_path / "my data.npz"
        np.savez(file, **{key: value for key, value in arrays.items() if value is not None})
        return str(file)

    return write
