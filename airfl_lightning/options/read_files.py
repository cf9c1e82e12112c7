"""The files that a user's code reads by a name that is written in it, such as its settings."""

import ast
import hashlib
import os
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from airfl_lightning.options.source_checksum import statements_of

_READS = re.compile(r"open|load|read|from_?file|fromtxt")
_WRITES = re.compile(r"save|dump|write|^to_")
_WRITING_MODE = re.compile(r"(?=.*[wax+])[rwaxbt+]{1,3}")


def read_checksums(source: bytes, name: str, folder: Path) -> dict[str, str]:
    """Of each file that `name` reads and never writes, in the working folder or in `folder`."""
    checksums = {}
    for text in _texts_read(source, name):
        for place in [p for p in (os.path.expanduser(text), folder / text) if os.path.isfile(p)][
            :1
        ]:
            with open(place, "rb") as file:
                checksums[text] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return checksums


@lru_cache(maxsize=4096)
def _texts_read(source: bytes, name: str) -> tuple[str, ...]:
    statements = statements_of(source, name)
    nodes = [node for statement in statements for node in ast.walk(statement)]
    assigned: dict[str, list[str]] = {}
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            assigned.setdefault(_last_name(target), []).extend(_texts(node.value, {}))
    read, written = set[str](), set[str]()
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        function = _last_name(call.func)
        if _WRITES.search(function):
            written.update(_texts(call, assigned))
        elif _READS.search(function):
            texts = list(_texts(call, assigned))
            (written if any(map(_WRITING_MODE.fullmatch, texts)) else read).update(texts)
    return tuple(sorted(read - written))


def _last_name(node: ast.AST) -> str:
    return str(getattr(node, "attr", None) or getattr(node, "id", ""))


def _texts(tree: ast.AST, assigned: dict[str, list[str]]) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif isinstance(node, ast.Name | ast.Attribute):
            yield from assigned.get(_last_name(node), ())
