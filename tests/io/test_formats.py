"""Arrays, pictures and videos, made and read back by each format's own library."""

import io
import os
import struct
from pathlib import Path

import av
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
import xarray
from PIL import Image

import tensorcomp as tc
from planted import QUICK, planted

CUBE, MATRIX = planted((9, 8, 7), seen=0.6), planted((16, 14), seen=0.7)
WAVES = np.sin(np.arange(24) / 5)[:, None, None] * np.cos(np.arange(20) / 4)[:, None] * [100, 60, -80] + 128
PICTURE, HOLES = WAVES.round().astype(np.uint8), np.random.default_rng(0).random((24, 20)) < 0.3


def toolbox_object(kind, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    return scipy.io.matlab.MatlabObject(record, kind)


def listed(case):
    return np.argwhere(case.seen) + 1.0, case.array[case.seen][:, None]


def sparse(case):
    return scipy.sparse.csc_array((case.array[case.seen], np.nonzero(case.seen)), case.seen.shape)


def save_v73(path, attributes=None, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name.replace("__", "/")] = np.asarray(array).T
        file["x"].attrs.update(attributes or {})
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_netcdf(path, case, engine):
    array = xarray.DataArray(case.array, {"time": xarray.date_range("2024-01-01", periods=9)}, ("time", "y", "x"))
    array.to_dataset(name="heat").assign(depth=("y", np.arange(8.0))).to_netcdf(path, engine=engine)


def save_text(path, header, rows):
    path.write_text(header + "".join(" ".join(map(str, row)) + "\n" for row in rows))


def sort_by_mode(case, base=1):
    return [(*position + base, case.array[tuple(position)]) for position in np.argwhere(case.seen)]


WRITERS = {
    "tensor.pt": (CUBE, lambda path, c: torch.save(torch.tensor(c.array), path)),
    "dict.pt": (
        CUBE,
        lambda path, c: torch.save({"x": torch.tensor(c.array).nan_to_num(), "mask": torch.tensor(c.seen)}, path),
    ),
    "sparse.pt": (CUBE, lambda path, c: torch.save(torch.tensor(c.array).nan_to_num().to_sparse(), path)),
    "plain.mat": (CUBE, lambda path, c: scipy.io.savemat(path, {"x": c.array, "note": "text", "y": np.eye(2)})),
    "tensor.mat": (
        CUBE,
        lambda path, c: scipy.io.savemat(path, {"x": toolbox_object("tensor", data=c.array, size=[9, 8, 7])}),
    ),
    "sptensor.mat": (
        CUBE,
        lambda path, c: scipy.io.savemat(
            path, {"x": toolbox_object("sptensor", subs=listed(c)[0], vals=listed(c)[1], size=[9, 8, 7])}
        ),
    ),
    "sparse.mat": (MATRIX, lambda path, c: scipy.io.savemat(path, {"x": sparse(c)})),
    "v73.mat": (CUBE, lambda path, c: save_v73(path, x=c.array)),
    "v73-tensor.mat": (CUBE, lambda path, c: save_v73(path, x__data=c.array, x__size=[[9.0, 8, 7]])),
    "v73-sptensor.mat": (
        CUBE,
        lambda path, c: save_v73(path, x__subs=listed(c)[0], x__vals=listed(c)[1], x__size=[[9.0, 8, 7]]),
    ),
    "v73-sparse.mat": (
        MATRIX,
        lambda path, c: save_v73(
            path, {"MATLAB_sparse": 16}, x__data=sparse(c).data, x__ir=sparse(c).indices, x__jc=sparse(c).indptr
        ),
    ),
    "frostt.tns": (CUBE, lambda path, c: save_text(path, "# a comment\n", sort_by_mode(c))),
    "sptensor.tns": (
        CUBE,
        lambda path, c: save_text(path, f"sptensor\n3\n9 8 7\n{c.seen.sum()}\n", sort_by_mode(c, 0)),
    ),
    "tensor.txt": (CUBE, lambda path, c: save_text(path, "tensor\n3\n9 8 7\n", c.array.T.reshape(-1, 1))),
    "matrix.txt": (MATRIX, lambda path, c: save_text(path, "matrix\n2\n16 14\n", c.array)),
    "list.mtx": (MATRIX, lambda path, c: scipy.io.mmwrite(path, sparse(c))),
    "array.mtx": (MATRIX, lambda path, c: scipy.io.mmwrite(path, c.array)),
    "classic.nc": (CUBE, lambda path, c: save_netcdf(path, c, "scipy")),
    "hdf5.nc": (CUBE, lambda path, c: save_netcdf(path, c, "h5netcdf")),
}


def dense(data):
    array = np.full(data.shape, np.nan)
    array[tuple(data.indices)] = data.values
    return array


@pytest.mark.parametrize("name", WRITERS)
def test_an_array_file_is_read_exactly_and_comes_back_filled(run, name):
    case, write = WRITERS[name]
    write(Path(name), case)
    np.testing.assert_array_equal(dense(tc.read(name)), case.array)
    run(name, "output=out", QUICK)
    (completed,) = Path("out").glob("completed.*")
    filled = torch.load(completed)["x"].numpy() if name == "dict.pt" else dense(tc.read(completed))
    np.testing.assert_array_equal(filled[case.seen], case.array[case.seen])
    np.testing.assert_allclose(filled, case.truth, atol=0.1)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "frostt.tns"])
def test_a_truncated_file_is_a_clear_error(tmp_path, name):
    case, write = WRITERS[name]
    write(path := tmp_path / name, case)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=rf"{name}: .*(damaged|promises|cut short)"):
        tc.read(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n9 9 900000000000\n1 1 1\n"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n900000 900000\n1\n"),
        ("a.tns", "tensor\n3\n90000 90000 90000\n1\n"),
        ("a.tns", "sptensor\n2\n9 9\n900000000000\n1 1 1\n"),
        ("a.tns", "1 1 1.5\n2000000000 2 2.5\n"),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=r"promises|limit|at most"):
        tc.read(tmp_path / name)


def test_huge_arrays_in_small_binary_files_are_refused(tmp_path):
    torch.save(torch.zeros(1).expand(10**6, 10**6), tmp_path / "a.pt")
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f4", chunks=(10, 10))
    Image.fromarray(PICTURE).save(stream := io.BytesIO(), "bmp")
    (tmp_path / "a.bmp").write_bytes(stream.getvalue()[:18] + struct.pack("<ii", 90000, 90000) + stream.getvalue()[26:])
    for name in ("a.pt", "a.nc", "a.bmp"):
        with pytest.raises(ValueError, match=r"limit|damaged"):
            tc.read(tmp_path / name)


def test_a_pickle_is_never_run_and_no_other_file_is_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"x": Trap()}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="never loaded"):
        tc.read(tmp_path / "a.pt")
    assert not (tmp_path / "sprung").exists()
    save_v73(tmp_path / "a.mat", x=MATRIX.array)
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["y"] = h5py.ExternalLink("other.mat", "x")
    with pytest.raises(ValueError, match="stored in another file"):
        tc.read(tmp_path / "a.mat")


def test_symmetric_and_pattern_matrices_have_both_halves(tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n")
    np.testing.assert_array_equal(np.nan_to_num(dense(tc.read(tmp_path / "a.mtx"))), [[0, 1, 0], [1, 0, 0], [0, 0, 1]])


def test_a_ktensor_is_multiplied_out(tmp_path):
    (tmp_path / "a.tns").write_text("ktensor\n2\n2 1\n2\n1 10\nmatrix\n2\n2 2\n1 2\n3 4\nmatrix\n2\n1 2\n1 1\n")
    assert tc.read(tmp_path / "a.tns").values.tolist() == [21, 43]


@pytest.mark.parametrize("marking", ["transparency", "mask", "missing"])
def test_a_damaged_picture_is_restored(run, marking):
    damaged = np.where(HOLES[..., None], 0, PICTURE)
    Image.fromarray(np.dstack([damaged, 255 * ~HOLES]).astype(np.uint8) if marking == "transparency" else damaged).save(
        "a.png"
    )
    Image.fromarray(~HOLES).save("the mask.png")
    options = {"transparency": [], "mask": ["dataset.mask=the mask.png"], "missing": ["dataset.missing=0"]}[marking]
    run("a.png", "output=out", QUICK, *options)
    restored = np.asarray(Image.open("out/completed.png"))
    np.testing.assert_array_equal(restored[~HOLES], PICTURE[~HOLES])
    assert abs(restored - WAVES).max() < 4


@pytest.mark.parametrize("name", ["frames", "a.avi", "a.mp4"])
def test_a_video_is_restored_without_loss(run, name):
    truth = np.linspace(0.5, 1, 11)[:, None, None] * WAVES[..., 0]
    holes = np.random.default_rng(0).random(truth.shape) < 0.2
    frames = np.where(holes, 0, truth.round()).astype(np.uint8)
    if name == "frames":
        Path(name).mkdir()
        for number, frame in enumerate(frames):
            Image.fromarray(frame).save(f"frames/{number}.png")
    else:
        with av.open(name, "w") as video:
            track = video.add_stream("png", 10, height=24, width=20, pix_fmt="rgb24")
            for frame in [*(av.VideoFrame.from_ndarray(np.dstack([each] * 3), "rgb24") for each in frames), None]:
                video.mux(track.encode(frame))
    run(name, "dataset.missing=0", "output=out", QUICK)
    restored = dense(tc.read(f"out/completed{Path(name).suffix}"))
    np.testing.assert_array_equal(restored[~holes], frames[~holes])
    assert abs(restored - truth).max() < 2


@pytest.mark.parametrize(
    "text",
    [
        "array real symmetric\n2 2\n1\n2\n3\n4\n5\n",
        "array real symmetric\n2 2\n1\n2\n",
        "array real symmetric\n7 2\n1\n2\n3\n4\n",
    ],
)
def test_a_symmetric_matrix_needs_its_whole_triangle(tmp_path, text):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {text}")
    with pytest.raises(ValueError, match=r"promises 3 numbers|must be square"):
        tc.read(tmp_path / "a.mtx")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.mat", "a.npy", "a.npz"])
def test_a_wrong_byte_anywhere_gives_a_result_or_a_clear_error(tmp_path, name):
    path, array = tmp_path / name, np.arange(6.0).reshape(2, 3)
    {
        "a.mat": lambda: scipy.io.savemat(path, {"x": array}),
        "a.npy": lambda: np.save(path, array),
        "a.npz": lambda: np.savez(path, x=array),
    }[name]()
    whole, refusals = path.read_bytes(), []
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x28]) + whole[place + 1 :])
        try:
            tc.read(path)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 20
    assert all(name in message for message in refusals)
