"""Importing a library that is not installed with this package."""

import importlib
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
