"""How the cells of some data relate. Each structure has a module or a folder with all that only it needs."""

from tensorcomp.models.structure import Structure
from tensorcomp.observations import Observations
from tensorcomp.structures.pictures.classes import ClassMap
from tensorcomp.structures.pictures.structure import Picture
from tensorcomp.structures.records.structure import Records
from tensorcomp.structures.series.structure import Series
from tensorcomp.structures.symmetric import Symmetric
from tensorcomp.structures.tensor import PlainTensor

# In the order in which they are looked for. Each may hold the next within it, as a video holds series.
BY_NAME: dict[str, type[Structure]] = {
    "symmetric": Symmetric,
    "classes": ClassMap,
    "picture": Picture,
    "series": Series,
    "records": Records,
    "tensor": PlainTensor,
}
METHOD_NAMES = tuple(name for kind in BY_NAME.values() for name in kind.method_names)

# A class is laid over the data, and an instance is taken as it is.
GivenStructure = type[Structure] | Structure


def detect_structure(data: Observations) -> Structure:
    """Return the first structure that the entries show."""
    return next(found for kind in BY_NAME.values() if (found := kind.detect(data)) is not None)


def impose_structure(given: GivenStructure, data: Observations) -> Structure:
    """Return the structure that the user gave, for these entries."""
    if isinstance(given, Structure):
        return given
    return given.impose(data)


def parse_structure(option: object) -> GivenStructure | None:
    """Return the structure that the user's option names, and raise if it names none. None stays None."""
    if option is None or isinstance(option, Structure) or (isinstance(option, type) and issubclass(option, Structure)):
        return option
    names = ", ".join(f'"{name}"' for name in reversed(BY_NAME))
    if not isinstance(option, str):
        raise TypeError(f"structure must be one of {names}, or an extend.Structure, got {option!r}")
    if option not in BY_NAME:
        raise ValueError(f'structure must be one of {names}, got "{option}"')
    return BY_NAME[option]


def name_structure(given: GivenStructure | None) -> str | None:
    """Return the tag of a structure that the user gave, or None."""
    return None if given is None else given.tag


def is_plain(given: GivenStructure | None) -> bool:
    """Return whether the user's option allows a fit as a plain tensor."""
    return name_structure(given) in (None, PlainTensor.tag)
