"""What each named data set is: its files, where they are published, and how they are read."""

import gzip
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tensorcomp import kg
from tensorcomp.datasets.files import Origin
from tensorcomp.observations import Observations, with_axes
from tensorcomp.observations.axes import make_counting_axes

GITHUB = "https://raw.githubusercontent.com"
CONVE = f"{GITHUB}/TimDettmers/ConvE/f3c0eb286025410fa5b4c04696c918264163d0ca"
GROUPLENS = "https://files.grouplens.org/datasets/movielens"
MOVIELENS_CREDIT = "GroupLens; Harper and Konstan 2015"
MOVIELENS_TERMS = "for research, with a citation; no redistribution or commercial use without permission"
NOT_STATED = "its publishers state none, so use it for research and cite it"
SPLIT_FILES = ("train.txt", "valid.txt", "test.txt")


class Entries(NamedTuple):
    """All the entries of a data set, and its usual split into those to fit and those to test on, if it has one."""

    whole: Observations
    usual_split: tuple[Observations, Observations] | None = None
    peak: float | None = None  # of a picture's values


class Copy(NamedTuple):
    """One form in which a data set may lie in its folder, and what it must hold."""

    files: tuple[str, ...]
    read: Callable[..., Entries | kg.Graph]  # given the files' paths
    shape: tuple[int, ...]
    entries: int  # or a graph's facts


class DataSet(NamedTuple):
    """A data set. The first of its copies is the one that is downloaded, or that an installed library ships."""

    subfolder: str
    origin: Origin
    copies: Sequence[Copy]
    find_shipped: Callable[[], Path | None] = lambda: None  # the folder in which a library ships its files


def _label(array: Any, *names: str) -> Observations:
    data = Observations.from_dense(np.asarray(array, np.float32))
    return with_axes(data, make_counting_axes(data.shape, names))


def _read_matlab(path: Path, name: str) -> Any:
    import scipy.io

    with _open_bytes(path) as stream:
        return scipy.io.loadmat(stream, variable_names=[name])[name]


def _open_bytes(path: Path) -> Any:
    return gzip.open(path) if path.suffix == ".gz" else path.open("rb")


def _list_ratings(rows: np.ndarray, shape: tuple[int, int]) -> Observations:
    """Return rows of a user, a film and a rating, with the first two counted from 1, as entries."""
    data = Observations(rows[:, :2].T.astype(np.int64) - 1, rows[:, 2].astype(np.float32), shape)
    return with_axes(data, make_counting_axes(shape, ("user", "film"), base=1))


def _read_movielens_100k(train: Path, test: Path) -> Entries:
    parts, shape = [np.loadtxt(path, np.int64) for path in (train, test)], (943, 1682)
    usual = _list_ratings(parts[0], shape), _list_ratings(parts[1], shape)
    return Entries(_list_ratings(np.concatenate(parts), shape), usual)


def _read_movielens_1m(path: Path) -> Entries:
    with _open_bytes(path) as stream:
        rows = np.array(stream.read().replace(b"::", b" ").split(), np.int64).reshape(-1, 4)
    return Entries(_list_ratings(rows, (6040, 3952)))


def _read_renumbered_movielens_1m(path: Path) -> Entries:
    stars = _read_matlab(path, "data").tocoo()
    return Entries(_list_ratings(np.column_stack([stars.row + 1, stars.col + 1, stars.data]), stars.shape))


def _read_hangzhou(path: Path) -> Entries:
    counts = _read_matlab(path, "tensor")
    return Entries(_label(np.where(counts > 0, counts, np.nan), "station", "day", "interval"))  # 0 is no reading


def _read_facade(path: Path) -> Entries:
    from PIL import Image

    with _open_bytes(path) as stream, Image.open(stream) as image:
        return Entries(_label(np.asarray(image.convert("RGB")) / 255, "row", "column", "colour"), peak=1.0)


def _read_pines(path: Path) -> Entries:
    cube = np.load(path)
    return Entries(_label(cube, "row", "column", "band"), peak=float(cube.max()))


def _read_amino(path: Path) -> Entries:
    return Entries(_label(_read_matlab(path, "X"), "sample", "emission", "excitation"))


def _read_ccds(path: Path) -> Entries:
    return Entries(_label(np.stack(_read_matlab(path, "series").ravel(), 2), "place", "month", "quantity"))


def _read_graph(train: Path, *_: Path) -> kg.Graph:
    return kg.load(train.parent)


def _find_in_library(library: str, subfolder: str) -> Callable[[], Path | None]:
    """Return a function that finds a folder within an installed library, without importing that."""

    def find() -> Path | None:
        found = find_spec(library)
        return None if found is None or found.origin is None else Path(found.origin).parent / subfolder

    return find


def _describe_graph(name: str, archive: str, checksum: str, credit: str, sizes: tuple[int, int, int]) -> DataSet:
    """`sizes` are the numbers of entities, relations and facts."""
    entities, relations, facts = sizes
    origin = Origin(f"{CONVE}/{archive}.tar.gz", f"sha256:{checksum}", credit, NOT_STATED)
    copy = Copy(SPLIT_FILES, _read_graph, (entities, relations, entities), facts)
    return DataSet(name, origin, [copy], _find_in_library("pykeen", f"datasets/{name}"))


TENSORS = {
    "movielens-100k": DataSet(
        "movielens-100k",
        Origin(f"{GROUPLENS}/ml-100k.zip", "md5:0e33842e24a9c977be4e0107933c0723", MOVIELENS_CREDIT, MOVIELENS_TERMS),
        [Copy(("u1.base", "u1.test"), _read_movielens_100k, (943, 1682), 100_000)],
    ),
    "movielens-1m": DataSet(
        "movielens-1m",
        Origin(f"{GROUPLENS}/ml-1m.zip", "md5:c4d9eecfca2ab87c1945afe126590906", MOVIELENS_CREDIT, MOVIELENS_TERMS),
        [
            Copy(("ratings.dat",), _read_movielens_1m, (6040, 3952), 1_000_209),
            # The copy of the FaNCL paper, without the films that have fewer than three ratings.
            Copy(("movielens1m.mat",), _read_renumbered_movielens_1m, (6040, 3449), 999_714),
        ],
    ),
    "hangzhou": DataSet(
        "hangzhou-metro",
        Origin(
            f"{GITHUB}/xinychen/transdim/66c27668c8314cec2b238a93e8951d7b9ead54d7/datasets/Hangzhou-data-set/tensor.mat",
            "sha256:55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
            "Hangzhou metro, doi:10.5281/zenodo.3145403; Chen, Yang and Sun 2020",
            NOT_STATED,
        ),
        [Copy(("tensor.mat",), _read_hangzhou, (80, 25, 108), 209_763)],
    ),
    "facade": DataSet(
        "images",
        Origin(
            f"{GITHUB}/qbzhao/BCPF/b3bc04df53806928cfa28ad2671faed8baa709d2/TestImages/facade.bmp",
            "sha256:7cdfd30391e3d50cd4d839f7195bee4fdd9e4dae92368afb43bcad108a903036",
            "Liu, Musialski, Wonka and Ye 2013; the copy of Zhao, Zhang and Cichocki 2015",
            NOT_STATED,
        ),
        [Copy(("facade.bmp",), _read_facade, (256, 256, 3), 196_608)],
    ),
    "indian-pines": DataSet(
        "indian-pines",
        Origin("", "", "Baumgardner, Biehl and Landgrebe 2015, doi:10.4231/R7RX991C", "CC BY 3.0"),  # always shipped
        [Copy(("Indian_pines_corrected.npy",), _read_pines, (145, 145, 200), 4_205_000)],
        _find_in_library("tensorly", "datasets/data"),
    ),
    "amino": DataSet(
        "amino",
        Origin(
            f"{GITHUB}/andrewssobral/nway/a6dc5b3970ef395c03fc7e6dc1ea2fc105185b86/claus.mat",
            "sha256:383f0475e608c6628f63e52da8db7711dd33dd00cc4ace100b09a1ffa8a63aae",
            "Bro 1997",
            "the BSD-style licence of the N-way toolbox",
        ),
        [Copy(("claus.mat",), _read_amino, (5, 201, 61), 61_305)],
    ),
    "ccds": DataSet(
        "ccds",
        Origin(
            f"{GITHUB}/Eng-RSMY/MultiSourceTemporal/ba0ff773b0ea7b07a467a15ee79d80d4e03decd7/data/climateP17.mat",
            "sha256:c12f158ea21def27785d8e32c95c6304daec9c0cbebfc3659981ad444b564057",
            "Lozano et al. 2009; as prepared by Bahadori, Yu and Liu 2014",
            NOT_STATED,
        ),
        [Copy(("climateP17.mat",), _read_ccds, (125, 156, 17), 331_500)],
    ),
}
GRAPHS = {
    "wn18rr": _describe_graph(
        "wn18rr",
        "WN18RR",
        "1eb9152f804c140d163462c0d49f65e5a0b30ab5fbb375c5e3353c11a6249060",
        "Dettmers, Minervini, Stenetorp and Riedel 2018; WordNet",
        (40_943, 11, 93_003),
    ),
    "fb15k-237": _describe_graph(
        "fb15k-237",
        "FB15k-237",
        "311df7930f842a02979eaa7a802484a6afe62303c07f915f1e6edbc30cbe05e8",
        "Toutanova and Chen 2015; Freebase",
        (14_541, 237, 310_116),
    ),
    "kinships": _describe_graph(
        "kinships",
        "kinship",
        "a3cb9ca67213eb38133aebc12901195e283d844ebd59f1a6cbf2d4fa12ced4e6",
        "Denham 1973; Kemp et al. 2006",
        (104, 25, 10_686),
    ),
    "umls": _describe_graph(
        "umls",
        "umls",
        "26223aa91f0ec8db2324e0f489b9a4425e04d1d0df72ce5cfd62af4b91aee6fd",
        "McCray 2003; Kemp et al. 2006",
        (135, 46, 6_529),
    ),
    "nations": _describe_graph(
        "nations",
        "nations",
        "feb3e3e027103089934ea7dfb67d2048d8a43e65d6757a86f2e037acb66f640b",
        "Rummel, Dimensionality of Nations; Kemp et al. 2006",
        (14, 55, 1_992),
    ),
}
CATALOGUE = TENSORS | GRAPHS
