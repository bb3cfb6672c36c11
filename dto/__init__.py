"""PDE-constrained optimization: state a problem once, and solve it by two independent routes."""

import lazy_loader as _lazy_loader

from dto.importing import unscanned_imports as _unscanned_imports
from dto.nlp.ipopt.registration import install as _register_with_pyomo

__version__ = "0.1.0"

# The names in __init__.pyi are imported on first use, so that `import dto` and `dto --help` are instant.
_import_name, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _unscanned_imports():
        return _import_name(name)


_register_with_pyomo()
