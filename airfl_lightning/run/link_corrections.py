"""Which runs the correction to the nodes' logged power concerns."""

import ast
import inspect
import textwrap
from collections.abc import Iterator

_LOOPS = (ast.For, ast.While, ast.ListComp, ast.GeneratorExp, ast.DictComp)


def may_take_turns(aggregator: object) -> bool:
    """Whether a user's uplink calls `air.up` twice or in a loop, so that nodes may sit one out.

    This reads the code, since running it could change its state.
    """
    methods = list(_own_methods(type(getattr(aggregator, "uplink", None))))
    loops = (node for method in methods for node in ast.walk(method) if isinstance(node, _LOOPS))
    return sum(map(_transmissions, methods)) > 1 or any(map(_transmissions, loops))


def _own_methods(kind: type) -> Iterator[ast.AST]:
    for base in kind.__mro__:
        for method in filter(inspect.isfunction, vars(base).values()):
            if not str(method.__module__).startswith("airfl_lightning."):
                try:
                    yield ast.parse(textwrap.dedent(inspect.getsource(method)))
                except (OSError, SyntaxError):  # Typed at a prompt, or part of a longer line.
                    continue


def _transmissions(code: ast.AST) -> int:
    calls = (node.func for node in ast.walk(code) if isinstance(node, ast.Call))
    return sum(isinstance(called, ast.Attribute) and called.attr == "up" for called in calls)
