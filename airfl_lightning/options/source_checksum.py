"""Checksums of a user's code in a file. Comments and layout do not count."""

import ast
import hashlib
import inspect
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# Code that uses one of these can reach any name in its file.
_REFLECTIVE = {"globals", "eval", "exec", "__import__", "__name__"}


def source_checksums(code: Any) -> tuple[str, str] | None:
    """Of a class or function with what it uses in its file, and of that whole file."""
    try:
        tree = ast.parse(Path(inspect.getfile(inspect.unwrap(code))).read_bytes())
    except (OSError, TypeError, SyntaxError, ValueError):  # Not defined in a Python file.
        return None
    whole = _checksum([tree])
    name = getattr(code, "__qualname__", "<unnamed>")
    # Which call of a factory made it, and with what, only the whole file can tell.
    used = tree.body if "<" in name else _statements_used(tree.body, name.partition(".")[0])
    return _checksum(map(_without_docstrings, used)), whole


@lru_cache(maxsize=4096)
def checksum_and_imports(source: bytes, name: str) -> tuple[str, tuple[tuple[str, str], ...]]:
    """Of what `name` uses in a file, and each module and name that those statements import.

    The name `*` stands for a whole file, and a relative module keeps its dots.

    >>> checksum_and_imports(b"import a, b; from .c import d; e = a.f + d", "e")[1]
    (('a', '*'), ('.c', 'd'))
    """
    try:
        statements = _statements_used(ast.parse(source).body, name)
    except (SyntaxError, ValueError):  # Importing it will say so, if that ever happens.
        return "", ()
    imports: list[tuple[str, str]] = []
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            imports += [(alias.name, "*") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            imports += [(module, alias.name) for alias in node.names]
    return _checksum(map(_without_docstrings, statements)), tuple(imports)


def statements_of(source: bytes, name: str) -> list[ast.stmt]:
    """What `name` uses in a file."""
    try:
        return _statements_used(ast.parse(source).body, name)
    except (SyntaxError, ValueError):
        return []


def _statements_used(body: list[ast.stmt], root: str) -> list[ast.stmt]:
    statements = [part for statement in body for part in _parts(statement)]
    own = {statement.name for statement in statements if isinstance(statement, _DEFINITIONS)}
    bound = [_names_bound(statement, own) for statement in statements]
    if not any(root in (names or ()) for names in bound):
        return statements
    wanted, kept = {root}, set[int]()
    while more := [
        index
        for index, names in enumerate(bound)
        if index not in kept and (names is None or names & wanted)
    ]:
        kept.update(more)
        wanted.update(name for index in more for name in _names_used(statements[index]))
    return statements if wanted & _REFLECTIVE else [statements[index] for index in sorted(kept)]


def _parts(statement: ast.stmt) -> list[ast.stmt]:
    """One import for each name, and nothing for what does not run on import."""
    match statement:
        case ast.Import(names):
            return [ast.Import([name]) for name in names]
        case ast.ImportFrom(module, names, level):
            return [ast.ImportFrom(module, [name], level) for name in names]
        case ast.If(test, _, otherwise) if ast.unparse(test) == "__name__ == '__main__'":
            return otherwise
        case ast.Expr(ast.Constant()):
            return []
    return [statement]


def _names_bound(statement: ast.stmt, own: set[str]) -> set[str] | None:
    """The names that a statement only defines, or None if it may do more than that."""
    if isinstance(statement, _DEFINITIONS):
        registers = any(_names_used(decorator) & own for decorator in statement.decorator_list)
        return None if registers else {statement.name}
    match statement:
        case ast.Import([alias]) | ast.ImportFrom(_, [alias]) if alias.name != "*":
            return {alias.asname or alias.name.partition(".")[0]}
        case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
            calls = [node.func for node in ast.walk(statement) if isinstance(node, ast.Call)]
            return None if any(_names_used(function) & own for function in calls) else {name}
    return None


def _names_used(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _without_docstrings(tree: ast.AST) -> ast.AST:
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree


def _checksum(trees: Iterable[ast.AST]) -> str:
    return hashlib.sha256("\n".join(map(ast.unparse, trees)).encode()).hexdigest()[:16]
