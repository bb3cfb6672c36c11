"""Making imports quick. They take most of the time of a small first solve."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

_LOADED_BY_PYOMO = ("scipy.stats", "scipy.integrate", "scipy.spatial")


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector. It would scan new modules, or a model's millions of nodes, again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def import_pyomo() -> None:
    """Import Pyomo without the large parts of SciPy that it loads in advance, which take four times as long as itself.

    Pyomo keeps no reference to them, and reaches them as attributes of `scipy`, which imports them on first use.
    """
    if "pyomo.common.dependencies" in sys.modules:
        return
    postponed = [name for name in _LOADED_BY_PYOMO if name not in sys.modules]
    sys.modules.update({name: ModuleType(name) for name in postponed})
    try:
        import_module("pyomo.common.dependencies")
    finally:
        for name in postponed:
            del sys.modules[name]
