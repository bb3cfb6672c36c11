"""Register `SolverFactory("dto.ipopt")` without importing Pyomo before the user does.

Pyomo has no entry point for plugins, and importing it is too slow for `dto --help`.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_FACTORY = "pyomo.opt.base.solvers"


def install() -> None:
    """Register the solver now if Pyomo's factory is loaded, and otherwise as soon as it is."""
    if _FACTORY in sys.modules:
        _register(sys.modules[_FACTORY])
    elif not any(isinstance(finder, _Hook) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Hook())


def _register(module: ModuleType) -> None:
    def create(**keywords: Any) -> Any:
        return import_module("dto.nlp.ipopt.plugin").IpoptSolver(**keywords)

    module.SolverFactory.register("dto.ipopt", doc="IPOPT in this process, with derivatives by dto")(create)


class _Hook:
    """Lets the usual finders locate the factory's module, and registers once that has run."""

    _searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _FACTORY or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _FACTORY:
                    _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
