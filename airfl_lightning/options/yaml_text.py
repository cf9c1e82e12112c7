"""YAML as people mean it: `1e-3` and `-inf` are numbers, `010` is ten, and dates stay text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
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

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._values = 0
        # For each finished node, its values and its depth with aliases expanded.
        self._extent: dict[yaml.Node, tuple[int, int]] = {}

    def fetch_flow_collection_start(self, TokenClass: Any) -> None:
        # The scanner reads a whole line ahead of the composer, in quadratic time.
        with _at(self.get_mark()):
            limits.YAML_DEPTH.check("the depth", self.flow_level + 1)
        super().fetch_flow_collection_start(TokenClass)

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        is_alias, before = self.check_event(yaml.AliasEvent), self._values
        with _at(self.peek_event().start_mark):
            limits.YAML_DEPTH.check("the depth", self._depth)
            self._depth += 1
            node: Any = super().compose_node(parent, index)
            self._depth -= 1
            if not is_alias:
                depth = max((1 + self._extent[child][1] for child in _children(node)), default=0)
                self._extent[node] = self._values - before + 1, depth
            elif node not in self._extent:
                raise InputError("an alias cannot stand inside its own anchor")
            values, depth = self._extent[node]
            self._values = before + values
            limits.YAML_VALUES.check("the size", self._values)
            limits.YAML_DEPTH.check("the depth", self._depth + depth)
        return node

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            problem = f"{str(node.value)[:40]} is not a valid {node.tag.rpartition(':')[2]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from error

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key {key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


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


def load(text: str | bytes) -> Any:
    """Parse one document. Bytes may be UTF-8 or UTF-16, with or without a byte-order mark.

    Raises `yaml.YAMLError` or, for bytes that are no text, `UnicodeError`.

    >>> load("{rate: 1e-3, seed: 010, day: 2024-01-02}")
    {'rate': 0.001, 'seed': 10, 'day': '2024-01-02'}
    """
    if isinstance(text, bytes):
        text = text.decode("utf-16" if text[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    loader = _Loader(_STRAY.sub(lambda found: found[1] or found[0].translate(_PLAIN_SPACES), text))
    documents: list[Any] = []
    try:
        while loader.check_node():
            start, node = loader.peek_event().start_mark, loader.get_node()
            if node and node.value != "":  # A closing --- starts an empty one.
                if documents:
                    problem = "a second document starts here; keep one in a file, without ---"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=start)
                documents.append(loader.construct_document(node))
    except (ValueError, OverflowError) as error:  # The scanner's own, for an escape or a version.
        raise yaml.MarkedYAMLError(problem=str(error), problem_mark=loader.get_mark()) from error
    return documents[0] if documents else None


def dump(document: Any) -> str:
    """Text that `load` turns back into `document`."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)


class PastLimit(yaml.MarkedYAMLError):
    """YAML that may be well formed, but is too deep or too large to expand."""


@contextmanager
def _at(mark: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise PastLimit(problem=str(error).rstrip("."), problem_mark=mark) from error


def _children(node: yaml.Node) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [part for pair in node.value for part in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []
