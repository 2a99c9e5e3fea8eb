"""A page that tells whether to trust a model, and its plots. Each plot is a matplotlib `Figure`.

matplotlib is imported on first use.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "before_after": "pictures",
    "convergence": "plots",
    "factors": "plots",
    "gaps": "plots",
    "predictions": "plots",
    "write": "page",
}
__all__ = ["before_after", "convergence", "factors", "gaps", "predictions", "write"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"tensorcomp.report has no {name}, only {', '.join(_MODULES)}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
