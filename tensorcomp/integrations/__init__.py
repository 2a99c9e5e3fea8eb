"""Adapters to other libraries. Each is imported on first use, and with it its library."""

from tensorcomp.support.extras import import_lazily

_MODULES = {
    "FineTuner": "lightning",
    "Imputer": "sklearn",
    "PyKEENModel": "pykeen",
    "from_tensorly": "tensorly",
    "log_to": "lightning",
    "to_tensorly": "tensorly",
}
__all__ = ["FineTuner", "Imputer", "PyKEENModel", "from_tensorly", "log_to", "to_tensorly"]
__getattr__ = import_lazily(__name__, _MODULES)
