"""Importing what may not be installed, or is slow to import."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

# The extra that brings each library.
EXTRAS = {
    "av": "video",
    "h5netcdf": "files",
    "h5py": "files",
    "openpyxl": "files",
    "pykeen": "pykeen",
    "pytorch_lightning": "lightning",
    "sklearn": "sklearn",
    "xarray": "files",
}


def require(module: str) -> Any:
    library = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        raise ModuleNotFoundError(
            f"this needs {library}. Install it with: pip install 'tensorcomp[{EXTRAS[library]}]'", name=library
        ) from None


def lazily(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`, which imports each name from its module on first use."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"{package} has no {name}, only {', '.join(modules)}")
        return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    return find
