"""Reading text and NumPy files however they were saved, and refusing bad ones with a useful message."""

import gzip
import io

import numpy as np
import pytest
import scipy.sparse

import tensorcomp as tc

TABLE = "row,column,value\n0,0,1.5\n0,2,-2\n1,1,1234.25\n1,2,0\n"
ENTRIES = {(0, 0): 1.5, (0, 2): -2, (1, 1): 1234.25, (1, 2): 0}
DENSE = np.array([[1.5, np.nan, -2], [np.nan, 1234.25, 0]])


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        data = tc.read(tmp_path / name, **options)
        return dict(zip(map(tuple, data.indices.T.tolist()), data.values.tolist(), strict=True))

    return read


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.split("\n", 1)[1].rstrip(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        TABLE.replace("value", "r\u00e9sultat").encode("cp1252"),
        gzip.compress(TABLE.encode()),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace(",", " , "),
        TABLE.replace(",", ";").replace(".", ","),
        "sep=;\n" + TABLE.replace(",", ";"),
        TABLE.replace("1234.25", '"1,234.25"').replace("-", "\u2212"),
        "Readings\n\n" + TABLE,
        "Readings,,\n,,\n" + TABLE + ",,\n\n",
        "# made today\n" + TABLE + "# the end, at last, really\n",
        TABLE.replace("\n", ",\n"),
        f"```csv\n{TABLE}```\n",
        "value,row,column\n1.5,0,0\n-2,0,2\n1234.25,1,1\n0,1,2\n",
        TABLE + "0,1,NA\n1,0,\n",
        "i,j,x\n1,1,1.5\n1,3,-2\n2,2,1234.25\n2,3,0\n",
        ",i,j,x\n0,0,0,1.5\n1,0,2,-2\n2,1,1,1234.25\n3,1,2,0\n",
        "i,j,x,note\n0,0,1.5,ok\n0,2,-2,ok\n1,1,1234.25,ok\n1,2,0,ok\n",
        "0.0e+00,0,1.5\n0,2.0,-2\n1,1,1.23425e3\n1,2,0\n",
    ],
    ids=range(26),
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == ENTRIES


def test_options_choose_columns_and_missing_marks(read):
    table = "value,when,j,i\n1.5,noon,0,0\n-999,dusk,1,0\nn.a,dawn,1,1\n"
    assert read(table, key_columns=["i", 2], value_columns="value", missing=[-999, "n.a"]) == {(0, 0): 1.5}


def test_frostt_modes_count_from_1_unless_they_hold_a_0(read):
    assert read("# comment\n1 2 0 3.5\n2 1 1 4\n", "data.tns") == {(0, 1, 0): 3.5, (1, 0, 1): 4}


@pytest.mark.parametrize("index", ["0.5", "-1", "7"])
def test_with_a_shape_keys_must_be_indices_within_it(read, index):
    assert read(TABLE.replace("1,1,", "3,1,"), shape=(4, 3))[3, 1] == 1234.25
    with pytest.raises(ValueError, match=f'line 6, column "column": "{index}" is not an index'):
        read(f"{TABLE}1,{index},3\n", shape=(4, 3), key_columns=[0, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE + "\n1,0,n.a\n", r'data.csv, line 7, column "value": "n.a" is not a number.*missing="n.a"'),
        (TABLE + "1,0,inf\n", "line 6.*finite"),
        (TABLE + "#REF!,0,3\n", 'line 6, column "row": "#REF!" is not a label. If the column holds no keys'),
        (TABLE + "1,0\n", "line 6 has 2 cells"),
        ("a,b,x\np,01/02/2024,1\np,03/02/2024,2\nq,01/02/2024,3\n", 'line 2, column "b".*Pass day_first=True'),
        ("a,b,x\np,2024-02-30,1\np,2024-02-01,2\nq,2024-02-01,3\n", "line 2.*not a date in the calendar"),
        ("0;0;1,234\n0;1;5\n", "decimals or thousands"),
        ("x\n0\n1\n", "single column"),
        ("i,j,x\n", "no rows"),
        ("\u00e9,\u00fc,x\n0,0,1\n".encode() + b"\xff,1,2\n", "line 3: a byte is not UTF-8"),
        ("", "no rows"),
        (b"\x89PNG\0\0\1" * 9, "not a text file|not .* text"),
        (gzip.compress(TABLE.encode())[:-9], "not a whole gzip"),
    ],
    ids=range(13),
)
def test_a_bad_table_is_refused_with_the_place_and_the_cure(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.npy", saved(np.save, DENSE), {}),
        ("a.npy", saved(np.save, np.nan_to_num(DENSE, nan=-999)), {"missing": -999}),
        ("a.npz", saved(np.savez, x=DENSE, labels=np.arange(3)), {}),
        ("a.npz", saved(np.savez, x=DENSE, y=DENSE.T), {"variable": "x"}),
        ("a.npz", saved(np.savez_compressed, x=np.nan_to_num(DENSE), mask=~np.isnan(DENSE)), {}),
        ("a.npz", saved(np.savez, x=np.nan_to_num(DENSE), missing=np.isnan(DENSE)), {}),
        ("a.npz", saved(np.savez, indices=np.array([*ENTRIES]).T, values=[*ENTRIES.values()], shape=(2, 3)), {}),
        (
            "a.npz",
            saved(scipy.sparse.save_npz, scipy.sparse.csr_array(([*ENTRIES.values()], np.array([*ENTRIES]).T))),
            {},
        ),
    ],
    ids=range(8),
)
def test_numpy_files_give_their_entries(read, name, content, options):
    assert read(content, name, **options) == ENTRIES


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", saved(np.save, DENSE)[:-8], "cut short"),
        ("a.npy", saved(np.save, np.array([{}, {}])), "pickled"),
        ("a.npy", b"hello", "not a NumPy array"),
        ("a.npz", saved(np.savez, x=DENSE)[:-30], "not a whole"),
        ("a.npz", saved(np.savez, x=DENSE, y=DENSE), 'variable="x" or variable="y"'),
        ("a.docx", b"", "must end in"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_refused(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)
