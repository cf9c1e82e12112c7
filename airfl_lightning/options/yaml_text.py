"""YAML as people mean it: `1e-3` and `-inf` are numbers, `010` is ten, and dates stay text.

PyYAML does the work. ruamel.yaml would need the same rules added, and writes `1e-05` and `no` in
forms that PyYAML, which most users read configs with, takes for text and for false.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any, ClassVar

import yaml

from airfl_lightning.core import limits
from airfl_lightning.core.errors import InputError

# What word processors, web pages and PDF files put in place of a space, of nothing, and of a minus.
_SPACES = "\u00a0\u2007\u2009\u202f\u3000"
_INVISIBLE = "\u200b\u2060\ufeff"
_QUOTED = r"""((?<![^\s\[{,])(?:"(?:[^"\\\n]|\\.)*"|'[^'\n]*'))"""
_STRAY = re.compile(
    rf"{_QUOTED}|(?<=[:,])[ {_SPACES}]+|^[- {_SPACES}{_INVISIBLE}]+"
    rf"|(?<![ {_SPACES}{_INVISIBLE}])[ {_SPACES}{_INVISIBLE}]+(?=[:#,\]}}]|\r?$)",
    re.MULTILINE,
)
_PLAIN_SPACES = str.maketrans(_SPACES, " " * len(_SPACES), _INVISIBLE)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            problem = f"{str(node.value)[:40]} is not a valid {node.tag.rpartition(':')[2]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from error


class _Dumper(yaml.SafeDumper):
    """Quotes any text that either this loader or a standard one would take for something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.Node:
        escaped = not text.isprintable()  # Only double quotes keep every odd space as it is.
        return self.represent_scalar("tag:yaml.org,2002:str", str(text), '"' if escaped else None)


def _number(text: str) -> str:
    return text.replace("_", "").replace("\u2212", "-").lower()


_PLAIN = {
    "null": r"null|Null|NULL|~|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": r"[-+\u2212]?\d[\d_]*",
    "float": r"[-+\u2212]?((\d[\d_]*+\.?\d*|\.\d+)([eE][-+\u2212]?\d+)?|\.?(?i:inf|nan))",
    "merge": r"<<",
}
for _kind, _pattern in _PLAIN.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(
            f"tag:yaml.org,2002:{_kind}", re.compile(f"^(?:{_pattern})$", re.ASCII), None
        )
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(_number(node.value)))
_Loader.add_constructor(
    "tag:yaml.org,2002:float", lambda _, n: float(re.sub(r"\.(?=[in])", "", _number(n.value)))
)
_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_multi_representer(str, _Dumper.represent_text)


def load(text: str) -> Any:
    """Parse one document. Raises `yaml.YAMLError`, or `InputError` if it is past a limit.

    >>> load("{rate: 1e-3, seed: 010, day: 2024-01-02}")
    {'rate': 0.001, 'seed': 10, 'day': '2024-01-02'}
    """
    loader = _Loader(_STRAY.sub(lambda found: found[1] or found[0].translate(_PLAIN_SPACES), text))
    documents: list[Any] = []
    try:
        while loader.check_node():
            start, node = loader.peek_event().start_mark, loader.get_node()
            if node and node.value != "":  # A closing --- starts an empty one.
                if documents:
                    problem = "a second document starts here; keep one in a file, without ---"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=start)
                documents.append(node)
    except RecursionError:
        raise InputError(
            f"the depth is past the limit of {limits.YAML_DEPTH.most} levels."
        ) from None
    except (ValueError, OverflowError) as error:  # The scanner's own, for an escape or a version.
        raise yaml.MarkedYAMLError(problem=str(error), problem_mark=loader.get_mark()) from error
    if not documents:
        return None
    _check(documents[0], 0, count(1))
    return loader.construct_document(documents[0])


def read_value(text: str) -> Any:
    """The number, list or the like that some text spells; otherwise that text as it was typed."""
    with suppress(yaml.YAMLError):
        if not isinstance(value := load(text), str | None) or text == "null":
            return value
    return text


def dump(document: Any) -> str:
    """Text that `load` turns back into `document`."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)


def _check(node: yaml.Node, depth: int, values: Iterator[int]) -> None:
    """Refuse a key given twice, and aliases that would expand to more than is allowed."""
    limits.YAML_DEPTH.check("the depth", depth)
    limits.YAML_VALUES.check("the size", next(values))
    children = [] if isinstance(node, yaml.ScalarNode) else node.value
    if isinstance(node, yaml.MappingNode):
        children, seen = [part for pair in node.value for part in pair], set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                problem = f"the key {key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
    for child in children:
        _check(child, depth + 1, values)
