"""Importing what may not be installed, or is slow to import."""

import gc
import importlib
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# The extra that brings each library.
EXTRAS = {
    "av": "video",
    "h5netcdf": "files",
    "h5py": "files",
    "imagecodecs": "files",
    "openpyxl": "files",
    "pykeen": "pykeen",
    "pytorch_lightning": "lightning",
    "sklearn": "sklearn",
    "xarray": "files",
}
# The name to install a library by, where that is not the name to import.
DISTRIBUTIONS = {"sklearn": "scikit-learn"}


def import_extra(module: str) -> Any:
    """Import and return a module of an optional library. If that is absent, raise with the command to install it."""
    library = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        advice = shlex.join([sys.executable, "-m", "pip", "install", *_name_requirement(EXTRAS[library])])
        raise ModuleNotFoundError(f"this needs {library}. Install it with: {advice}", name=library) from None


def _name_requirement(extra: str) -> list[str]:
    """Return pip's arguments for an extra: the clone, since the package is on no index, or else its libraries."""
    clone = Path(__file__).resolve().parents[2]
    if (clone / "pyproject.toml").exists():
        return ["--editable", f"{clone}[{extra}]"]
    libraries = [library for library, its in EXTRAS.items() if its == extra]
    return [DISTRIBUTIONS.get(library, library) for library in libraries]


@contextmanager
def pause_collector() -> Iterator[None]:
    """Keep the garbage collector from running in the block. It finds nothing, and takes a third of importing torch."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def import_lazily(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a `__getattr__` for a package, which imports each name from its module on first use."""

    def import_name(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"{package} has no {name}, only {', '.join(modules)}")
        with pause_collector():
            return getattr(importlib.import_module(f"{package}.{modules[name]}"), name)

    return import_name
