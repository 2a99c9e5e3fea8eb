"""Adapters to other libraries. Each is imported on first use, and with it its library."""

from importlib import import_module
from typing import Any

_MODULES = {
    "FineTuner": "lightning",
    "Imputer": "sklearn",
    "PyKEENModel": "pykeen",
    "from_tensorly": "tensorly",
    "log_to": "lightning",
    "to_tensorly": "tensorly",
}
__all__ = ["FineTuner", "Imputer", "PyKEENModel", "from_tensorly", "log_to", "to_tensorly"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"tensorcomp.integrations has no {name}, only {', '.join(_MODULES)}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
