"""Named data sets, from a folder and from a server on loopback. Their files here are made up, in the real formats."""

import hashlib
import http.server
import io
import json
import tarfile
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import tensorcomp as tc
from planted import ring_triples
from tensorcomp.datasets.catalogue import CATALOGUE

SPECTRA = np.einsum("i,j,k->ijk", *(np.linspace(1, 2, size) for size in (5, 201, 61)))


def make_amino():
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"X": SPECTRA})
    return stream.getvalue()


def make_movielens():
    cells = np.random.default_rng(0).choice(943 * 1682, 100_000, replace=False)
    lines = [f"{cell // 1682 + 1}\t{cell % 1682 + 1}\t{cell % 5 + 1}\t0\n" for cell in cells]
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("ml-100k/u1.base", "".join(lines[:80_000]))
        archive.writestr("ml-100k/u1.test", "".join(lines[80_000:]))
        archive.writestr("../elsewhere", "never written")
    return stream.getvalue()


@pytest.fixture
def serve(monkeypatch):
    """Points a data set at a server on loopback that sends these bytes, or only their first half."""
    served, requests = {}, []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(served["status"])
            self.send_header("Content-Length", str(len(served["content"])))
            self.end_headers()
            self.wfile.write(served["content"][: served["sent"]])

        def log_message(self, *_):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def serve(name, content, *, status=200, sent=None, checksum=None, **copy):
        served.update(content=content, status=status, sent=sent)
        known = CATALOGUE[name]
        url = f"http://127.0.0.1:{server.server_port}/{known.origin.url.rpartition('/')[2]}"
        origin = known.origin._replace(url=url, checksum=checksum or f"sha256:{hashlib.sha256(content).hexdigest()}")
        copies = [known.copies[0]._replace(**copy)]
        monkeypatch.setitem(CATALOGUE, name, known._replace(origin=origin, copies=copies))
        return requests

    yield serve
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once_with_its_credit(serve, tmp_path, capsys, monkeypatch):
    requests = serve("amino", make_amino())
    monkeypatch.setenv("TENSORCOMP_DATA", str(tmp_path))
    first, second = tc.datasets.load("amino"), tc.datasets.load("amino", tmp_path)
    np.testing.assert_allclose(first.values.view(SPECTRA.shape), SPECTRA, rtol=1e-6)
    assert (len(requests), second.axes[1].name) == (1, "emission")
    assert "Bro 1997" in capsys.readouterr().err
    with pytest.raises(ValueError, match="no usual split"):
        tc.datasets.load("amino", part="test")


def test_an_archive_gives_only_its_wanted_files_and_the_usual_split(serve, run):
    serve("movielens-100k", make_movielens())
    assert [tc.datasets.load("movielens-100k", "sets", part=part).count for part in ("train", "test")] == [
        80_000,
        20_000,
    ]
    assert sorted(path.name for path in Path("sets").rglob("*")) == ["movielens-100k", "u1.base", "u1.test"]
    options = (
        "dataset=movielens-100k",
        "dataset.folder=sets",
        "solver=variational_cp",
        "solver.max_rank=1",
        "brief=true",
    )
    for output, split, observed in (("usual", [], 80_000), ("half", ["split.hide=0.5"], 50_000)):
        assert "Harper and Konstan" in run(*options, *split, f"output={output}").out
        assert json.loads(Path(output, "metrics.json").read_text())["observed"] == observed


def test_a_graph_comes_from_its_archive(serve, tmp_path):
    facts, stream = ring_triples(), io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as bundle:
        for name, part in (("train", facts[20:]), ("valid", facts[:10]), ("test", facts[10:20])):
            content = "".join("\t".join(fact) + "\n" for fact in part).encode()
            member = tarfile.TarInfo(f"{name}.txt")
            member.size = len(content)
            bundle.addfile(member, io.BytesIO(content))
    serve("wn18rr", stream.getvalue(), shape=(60, 3, 60), entries=len(facts))
    assert len(tc.datasets.load("WN18RR", tmp_path).test) == 10


@pytest.mark.parametrize("fault", [{"status": 404}, {"sent": 1000}, {"checksum": "sha256:" + 64 * "0"}], ids=str)
def test_a_broken_download_leaves_nothing_and_says_where_the_file_goes(serve, tmp_path, fault):
    serve("amino", make_amino(), **fault)
    with pytest.raises(OSError, match=rf"http://127.*put claus.mat in {tmp_path}/amino"):
        tc.datasets.load("amino", tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_local_file_that_is_not_the_data_set_is_refused(tmp_path):
    (tmp_path / "amino").mkdir()
    scipy.io.savemat(tmp_path / "amino/claus.mat", {"X": SPECTRA[:4]})
    with pytest.raises(ValueError, match="61,305 entries"):
        tc.datasets.load("amino", tmp_path)
    (tmp_path / "amino/claus.mat").write_text("<html>")
    with pytest.raises(ValueError, match="cannot be read"):
        tc.datasets.load("amino", tmp_path)
    with pytest.raises(ValueError, match="one of"):
        tc.datasets.load("netflix", tmp_path)


def test_what_a_library_ships_needs_no_download(tmp_path):
    assert len(tc.datasets.load("umls", tmp_path).entities) == 135
    assert list(tmp_path.iterdir()) == []
