"""NetCDF files are written and read back by netCDF4, which the package does not use."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest

import tensorcomp as tc
from tensorcomp.io import open_source

RNG = np.random.default_rng(0)
TRUTH = 280 + np.einsum("i,j,k->ijk", *(1 + RNG.random(size) for size in (7, 5, 9)))
GAPS = RNG.random(TRUTH.shape) < 0.15
QUICK = "solver=variational_cp", "output=out"
SCALED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
# The type, the fill value and the attributes of a variable, and the stored number in its gaps.
PACKINGS = {
    "packed": ("i2", -32768, SCALED, -32768),
    "flags above the range": ("i2", -32768, SCALED | {"valid_range": np.int16([600, 1600])}, 1603),
    "a lower end only": ("f4", None, {"valid_min": np.float32(0)}, -5),
    "never written": ("f4", None, {}, 9.969209968386869e36),
    "two marks": ("f8", -1.0, {"missing_value": [-2.0, -3.0]}, -3),
    "unsigned": ("i1", -1, {"_Unsigned": "true", "scale_factor": 0.05, "add_offset": 277.0}, -1),
}


def start_file(kind, **clock):
    file = netCDF4.Dataset("sea.nc", "w", format=kind)
    for name, size in {"time": None, "lat": 5, "lon": 9}.items():
        file.createDimension(name, size)
    file.createVariable("time", "f8", ("time",)).setncatts(clock)
    file["time"][:] = np.arange(7)
    file.createVariable("crs", "i4")[...] = 4326
    file.title = "a trial"
    return file


def add_field(group, name, dtype="f8", fill=-1.0, attributes=None, gap=-1.0):
    field = group.createVariable(name, dtype, ("time", "lat", "lon"), fill_value=fill)
    field.setncatts(attributes or {})
    field[:] = TRUTH
    field.set_auto_maskandscale(False)
    field[:] = np.where(GAPS, gap, field[:])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("packing", PACKINGS)
def test_only_the_gaps_of_a_packed_field_change(run, kind, packing):
    with start_file(kind) as file:
        add_field(file, "sst", *PACKINGS[packing])
    run("sea.nc", *QUICK)
    with netCDF4.Dataset("sea.nc") as old, netCDF4.Dataset("out/completed.nc") as new:
        assert (old["sst"][:].mask == GAPS).all()
        assert tc.read("sea.nc").count == (~GAPS).sum()
        assert new["sst"][:].count() == TRUTH.size
        assert np.abs(new["sst"][:] - TRUTH).max() < 0.3
        assert (new["sst"][:] == old["sst"][:]).all()
        assert new["sst"].dtype == old["sst"].dtype
        assert repr(new["sst"].__dict__) == repr(old["sst"].__dict__)
        assert (new.file_format, new.title, new["crs"][...]) == (kind, "a trial", 4326)
        assert new["time"][:].tolist() == list(range(7))
        assert new.dimensions["time"].isunlimited()


def test_a_range_in_floats_beside_packed_integers_is_of_the_values(run):
    with start_file("NETCDF4") as file:
        add_field(file, "sst", "i2", None, SCALED | {"valid_range": np.float32([270, 300])}, 5000)
    assert tc.read("sea.nc").count == (~GAPS).sum()


@pytest.mark.parametrize(
    ("clock", "label"),
    [
        ({"units": "days since 1850-01-01", "calendar": "noleap"}, "1"),
        ({"units": "days since 2001-02-29", "calendar": "360_day"}, "1"),
        ({"units": "months since 1960-01-01"}, "1"),
        ({"units": "days since 2000-01-01"}, "2000-01-02"),
    ],
)
def test_times_are_dates_in_our_calendar_and_numbers_in_any_other(run, clock, label):
    with start_file("NETCDF4", **clock) as file:
        add_field(file, "sst")
    assert tc.read("sea.nc").axes[0].labels[1] == label


def test_a_variable_in_a_group_is_filled_and_the_others_stay(run):
    with start_file("NETCDF4", units="days since 2000-01-01") as file:
        add_field(file, "air")
        add_field(file.createGroup("ocean/deep"), "salt")
    assert tc.read("sea.nc").count == (~GAPS).sum()
    assert tc.read("sea.nc", variable="/ocean/deep/salt").axes[0].kind == "date"
    with pytest.raises(ValueError, match="air, ocean/deep/salt"):
        tc.read("sea.nc", variable="salt")
    run("sea.nc", "dataset.variable=ocean/deep/salt", *QUICK)
    with netCDF4.Dataset("out/completed.nc") as file:
        assert (file["air"][:].mask == GAPS).all()
        assert file["ocean/deep/salt"][:].count() == TRUTH.size


def test_records_that_were_never_written_are_filled(run):
    with start_file("NETCDF4") as file:
        file.createVariable("sst", "f4", ("time", "lat", "lon"), fill_value=-1, zlib=True)[:6] = TRUTH[:6]
    source = open_source("sea.nc")
    with pytest.warns(tc.DataWarning):
        source.write(tc.complete(source.data, tc.VariationalCP()), Path("new.nc"), None)
    with netCDF4.Dataset("new.nc") as file:
        assert file["sst"][:].count() == TRUTH.size


def test_the_format_with_wide_integers_is_refused_with_a_way_out(run):
    start_file("NETCDF3_64BIT_DATA").close()
    with pytest.raises(ValueError, match="nccopy"):
        tc.read("sea.nc")
