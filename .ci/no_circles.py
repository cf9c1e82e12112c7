"""Fails if the package's modules import each other in a circle, even lazily or only for types.

import-linter compares packages, and so misses a circle through a package's own `__init__`.
"""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp

graph = grimp.build_graph("airfl_lightning", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    TopologicalSorter(imports).prepare()
except CycleError as error:
    sys.exit("An import circle: " + " -> ".join(reversed(error.args[1])))
print(f"No import circle among {len(imports)} modules.")
