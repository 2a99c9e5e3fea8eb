"""Reading one variable of a NetCDF file by the CF conventions.

The completed file is a copy, in which only that variable's gaps differ. So its packing, its attributes, the calendar
and the other groups stay as they were.
"""

import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.io.entries import choose_variable, make_array_source
from tensorcomp.io.guards import report_damage, require_cells, require_self_contained
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.io.storage import round_to_storage
from tensorcomp.observations import Axis, foreign, with_axes
from tensorcomp.support import extras

# What the NetCDF library leaves in cells that were never written, by type. Bytes have no such value.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# HDF5 has this before the name of a variable that shares it with a dimension, but is not its coordinate.
NON_COORDINATE = "_nc4_non_coord_"


@dataclass(frozen=True)
class Packing:
    """The rule that a variable's attributes give: a value is stored * scale + offset, unless it is marked missing."""

    dtype: np.dtype
    scale: float
    offset: float
    reserved: tuple[float, ...]  # the stored numbers that mean missing
    valid: tuple[float, float]  # the range of stored numbers that are values

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], stored: np.dtype) -> "Packing":
        """Read the rule of a variable whose numbers are `stored` in this type."""
        dtype = stored.newbyteorder("=")
        if dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")

        def read_numbers(name: str, default: Any = ()) -> ndarray:
            try:
                numbers = np.ravel(attributes.get(name, default))
                if dtype.kind == "f" or (numbers.dtype.kind, numbers.itemsize) == (stored.kind, stored.itemsize):
                    with np.errstate(over="ignore"):
                        numbers = numbers.astype(dtype)
                return numbers.astype(np.float64)
            except ValueError:
                raise ValueError(f"its attribute {name} must be a number, got {attributes[name]!r}") from None

        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        if scale == 0 or not np.isfinite([scale, offset]).all():
            raise ValueError(f"its values cannot be unpacked with scale_factor {scale} and add_offset {offset}")
        default = np.array(DEFAULT_FILLS[stored.str[1:]], stored) if stored.str[1:] in DEFAULT_FILLS else ()
        reserved = (*read_numbers("_FillValue", default), *read_numbers("missing_value"))
        valid = read_numbers("valid_range")
        if len(valid) != 2:
            valid = np.concatenate([read_numbers("valid_min", -np.inf)[:1], read_numbers("valid_max", np.inf)[:1]])
        if dtype.kind in "iu" and _has_unpacked_range(attributes):
            valid = np.sort(((valid - offset) / scale).round())
        return cls(dtype, scale, offset, reserved, (valid[0], valid[1]))

    def unpack(self, stored: ndarray) -> ndarray:
        """Return the values that the stored numbers stand for, with NaN where they are missing."""
        numbers = stored.astype(self.dtype)
        values = numbers.astype(np.result_type(self.dtype, np.float32))
        if (self.scale, self.offset) != (1, 0):
            values = (numbers.astype(np.float64) * self.scale + self.offset).astype(values.dtype)
        return np.where(np.isin(numbers, self.reserved) | self.mark_invalid(stored), np.nan, values)

    def mark_invalid(self, stored: ndarray) -> ndarray:
        """Return a mask of the stored numbers that are outside the valid range, apart from the reserved ones."""
        numbers = stored.astype(self.dtype)
        return ((numbers < self.valid[0]) | (numbers > self.valid[1])) & ~np.isin(numbers, self.reserved)

    def pack(self, values: ndarray) -> ndarray:
        """Return the valid stored numbers that stand for the values, or for the nearest that there are."""
        wanted = (values.astype(np.float64) - self.offset) / self.scale
        return round_to_storage(wanted, self.dtype, self.reserved, self.valid)


def _has_unpacked_range(attributes: Mapping[str, Any]) -> bool:
    """Return whether the valid range is in floats, which for packed integers means that it is of the values."""
    given = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    return any(np.asarray(each).dtype.kind == "f" for each in given)


def read_netcdf(path: Path, options: ReadOptions) -> Source:
    """Read one variable, with its coordinates as labels. One in a group is named as in "ocean/salt"."""
    is_classic = _check_format(path)
    groups = _open_groups(path, is_classic)
    try:
        name = _choose_field(groups, options.variable)
        place = PurePosixPath("/", name)
        variable = groups[str(place.parent)].variables[place.name]
        require_cells(variable.shape)
        with report_damage("a NetCDF file"):
            stored = variable.to_numpy()
            axes = tuple(_read_axis(groups, place, dimension, size) for dimension, size in variable.sizes.items())
    finally:
        for group in groups.values():
            group.close()
    packing = Packing.from_attributes(variable.attrs, stored.dtype)
    values = packing.unpack(stored)

    def save(target: Path, filled: ndarray) -> None:
        is_new = ~np.isnan(filled) & (filled != values)
        numbers = stored.copy()
        numbers[is_new] = packing.pack(filled[is_new]).astype(stored.dtype)
        shutil.copyfile(path, target)
        rewrite = _rewrite_classic if is_classic else _rewrite_hdf5
        rewrite(target, place, numbers)

    notes = [f'values from "{name}", over {", ".join(variable.dims)}']
    if invalid := np.count_nonzero(packing.mark_invalid(stored)):
        notes.append(f"{invalid:,} cells outside its valid range are missing")
    source = make_array_source(values, options, path.suffix, save, tuple(notes))
    return replace(source, data=with_axes(source.data, axes))


def _check_format(path: Path) -> bool:
    """Return whether the file is of the classic format, and not of HDF5. Raise if it cannot be read."""
    with path.open("rb") as stream:
        mark = stream.read(4)
    if mark == b"CDF\x05":
        raise ValueError("it has the format CDF-5, which is not read. Convert it with: nccopy -k nc4")
    if mark.startswith(b"CDF"):
        return True
    extras.import_extra("h5netcdf")
    require_self_contained(path)
    return False


def _open_groups(path: Path, is_classic: bool) -> dict[str, Any]:
    """Return each group's undecoded dataset, by its path. No values are read yet."""
    xarray = extras.import_extra("xarray")
    raw = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    with report_damage("a NetCDF file"):
        if is_classic:
            return {"/": xarray.open_dataset(path, engine="scipy", **raw)}
        return xarray.open_groups(path, engine="h5netcdf", phony_dims="access", **raw)


def _choose_field(groups: Mapping[str, Any], wanted: str | None) -> str:
    """Return the name of the variable to read. Those in groups are chosen only by name, or if the root has no field."""
    shapes = {}
    for group, dataset in groups.items():
        edges = [str(each.attrs.get("bounds")) for each in dataset.variables.values()]
        for name, each in dataset.data_vars.items():
            is_coordinate = name in edges or " since " in str(each.attrs.get("units"))
            if each.dtype.kind in "iuf" and not is_coordinate:
                shapes[f"{group}/{name}".lstrip("/")] = each.shape
    if wanted is not None:
        return choose_variable(shapes, str(wanted).lstrip("/"))
    in_root = {name: shape for name, shape in shapes.items() if "/" not in name}
    return choose_variable(in_root if any(len(shape) > 1 for shape in in_root.values()) else shapes, None)


def _read_axis(groups: Mapping[str, Any], place: PurePosixPath, dimension: str, size: int) -> Axis:
    """Return a dimension's axis, labelled by the coordinate in the variable's group or the nearest one above.

    Times in a calendar other than ours, or counted in months, keep their numbers as labels.
    """
    xarray = extras.import_extra("xarray")
    candidates = [groups[str(group)].variables.get(dimension) for group in place.parents]
    found = [each for each in candidates if each is not None and each.sizes == {dimension: size}]
    if not found:
        return Axis(dimension, range(size), "number")
    require_cells([size])
    coordinate = xarray.Dataset(coords={dimension: found[0].load()})
    with warnings.catch_warnings(action="ignore"):
        try:
            decoded = xarray.decode_cf(coordinate, decode_times=xarray.coders.CFDatetimeCoder(use_cftime=False))
        except (ValueError, OverflowError):
            decoded = xarray.decode_cf(coordinate, decode_times=False)
    return foreign.make_axis(dimension, decoded.get_index(dimension))


def _rewrite_hdf5(path: Path, place: PurePosixPath, numbers: ndarray) -> None:
    with extras.import_extra("h5py").File(path, "r+") as file:
        group = file[str(place.parent)]
        dataset = group.get(NON_COORDINATE + place.name, group[place.name])
        if dataset.shape != numbers.shape:  # along an unlimited dimension, only the written records are stored
            dataset.resize(numbers.shape)
        dataset[...] = numbers


def _rewrite_classic(path: Path, place: PurePosixPath, numbers: ndarray) -> None:
    """Write the numbers over the variable's own bytes. SciPy finds those, but would write the whole file anew."""
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=True) as file:
        view = file.variables[place.name].data
        dtype, strides, offset = view.dtype, view.strides, view.ctypes.data - view.base.ctypes.data
        del view  # the file closes only once nothing refers to its map
    content = np.memmap(path, mode="r+")
    np.ndarray(numbers.shape, dtype, content, offset, strides)[...] = numbers
    content.flush()
