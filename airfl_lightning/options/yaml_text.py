"""YAML as people mean it: `1e-3` and `-inf` are numbers, `010` is ten, and dates stay text."""

import re
from typing import Any, ClassVar

import yaml


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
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


_PLAIN = {
    "null": r"null|Null|NULL|~|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": r"[-+]?\d[\d_]*",
    "float": r"[-+]?((\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.?(?i:inf|nan))",
    "merge": r"<<",
}
for _kind, _pattern in _PLAIN.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(
            f"tag:yaml.org,2002:{_kind}", re.compile(f"^(?:{_pattern})$", re.ASCII), None
        )
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, n: int(n.value.replace("_", "")))


def load(text: str | bytes) -> Any:
    """Parse one document. Bytes may be UTF-8 or UTF-16, with or without a byte-order mark."""
    return yaml.load(text, _Loader)


def dump(document: Any) -> str:
    """Text that `load` turns back into `document`."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
