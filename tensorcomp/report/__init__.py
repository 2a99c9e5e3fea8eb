"""A page that tells whether to trust a model, and its plots. Each plot is a matplotlib `Figure`.

matplotlib is imported on first use.
"""

from tensorcomp.support.extras import import_lazily

_MODULES = {
    "before_after": "fills",
    "components": "decompositions",
    "convergence": "plots",
    "factors": "plots",
    "gaps": "plots",
    "predictions": "plots",
    "write": "page",
}
__all__ = ["before_after", "components", "convergence", "factors", "gaps", "predictions", "write"]
__getattr__ = import_lazily(__name__, _MODULES)
