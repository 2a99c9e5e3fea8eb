"""NetCDF files, through xarray."""

from dataclasses import replace
from pathlib import Path

from numpy import ndarray

from tensorcomp.io.arrays.dense import array_source, choose_variable
from tensorcomp.io.guards import parsing, require_cells, require_self_contained
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.observations import foreign, with_axes
from tensorcomp.support import extras

# Filled values need not fit the integers that the observed ones were packed into.
PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def read_netcdf(path: Path, options: ReadOptions) -> Source:
    xarray = extras.import_extra("xarray")
    with path.open("rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    if engine == "h5netcdf":
        extras.import_extra("h5netcdf")
        require_self_contained(path)
    with parsing("a NetCDF file"):
        dataset = xarray.open_dataset(path, engine=engine, create_default_indexes=False)
    with dataset:
        for each in dataset.variables.values():
            require_cells(each.shape)
        with parsing("a NetCDF file"):
            dataset = dataset.load().assign_coords(
                {name: dataset[name].variable for name in dataset.dims if name in dataset}
            )
    shapes = {name: each.shape for name, each in dataset.data_vars.items() if each.dtype.kind in "biuf"}
    name = choose_variable(shapes, options.variable)
    variable = dataset[name]

    def save(path: Path, filled: ndarray) -> None:
        completed = variable.copy(data=filled)
        completed.encoding = {key: value for key, value in variable.encoding.items() if key not in PACKING}
        dataset.assign({name: completed}).to_netcdf(path, engine=engine)

    notes = (f'values from "{name}", over {", ".join(variable.dims)}',)
    source = array_source(variable.to_numpy(), options, path.suffix, save, notes)
    return replace(source, data=with_axes(source.data, foreign.read_array_axes(variable)))
