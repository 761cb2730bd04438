import gzip
import pickle
import struct
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import DATA, assert_same_tables, optional, read_ark, write_ark

from kaldi_mf import MfError
from kaldi_mf.io.tables import integer_table, matrix_table
from kaldi_mf.io.tables.writer import TableWriter

TABLES = DATA / "tables"
FLOATS = read_ark(TABLES / "float.ark")


@pytest.mark.parametrize(
    ("rspecifier", "expected"),
    [
        ("scp:float.scp", "float.ark"),
        ("ark,t:text.ark", "float.ark"),
        ("ark,s,cs,o,bg,np,b:cat float.ark |", "float.ark"),
        ("ns,ncs,no,p,scp:float.scp", "float.ark"),
        ("scp:ranges.scp", "ranges.expected.ark"),
        ("ark:cmvn.double.ark", "cmvn.double.ark"),
        *((f"ark:compressed{n}.ark", f"compressed{n}.expected.ark") for n in (1, 2, 3, 5)),
    ],
)
def test_tables_read_as_kaldi_reads_them(monkeypatch, rspecifier, expected):
    monkeypatch.chdir(TABLES)
    tolerance = 1e-3 if "double" in expected else 1e-4
    assert_same_tables(dict(matrix_table(rspecifier)), read_ark(expected), tolerance)


def test_formats_mix_in_one_archive():
    names = ["float.ark", "text.ark", "compressed2.ark", "cmvn.double.ark", "compressed1.ark"]
    table = matrix_table(f"ark:cd {TABLES} && cat {' '.join(names)} |")
    assert [key for key, _ in table] == list(FLOATS) * len(names)


@pytest.mark.parametrize("name", ["ints.ark", "ints.txt"])
def test_alignments_through_gzip(tmp_path, name):
    (tmp_path / "ali.gz").write_bytes(gzip.compress((TABLES / name).read_bytes()))
    found = {key: row.tolist() for key, row in integer_table(f"ark:gunzip -c {tmp_path}/ali.gz|")}
    assert found == {"a": [1, 2, 2, 300], "b": [], "c": [4]}


def test_untidy_text_archive(tmp_path):
    (tmp_path / "t").write_bytes(b"\xef\xbb\xbfa\t[\r\n 1 2 ]\r\n\r\nb  [\n 3\n 4 ]")
    assert_same_tables(dict(matrix_table(f"ark:{tmp_path}/t")), {"a": [[1, 2]], "b": [[3], [4]]})


FINITE = st.floats(-(2.0**100), 2.0**100, width=32)


@given(arrays("f4", array_shapes(min_dims=2, max_dims=2), elements=FINITE), st.booleans())
def test_what_we_write_is_read_back_by_us_and_by_others(tmp_path, matrix, text):
    kaldi_native_io = optional("kaldi_native_io")
    ark, scp = tmp_path / "a b.ark", tmp_path / "a.scp"
    with TableWriter(f"ark,scp{',t' * text}:{ark},{scp}") as writer:
        writer.write_matrix("één", matrix)
        writer.write_blocks("two", 2 * len(matrix), [matrix, matrix])
    expected = {"één": matrix, "two": np.vstack([matrix, matrix])}
    assert_same_tables(dict(matrix_table(f"scp:{scp}")), expected)
    with kaldi_native_io.SequentialFloatMatrixReader(f"scp:{scp}") as reader:
        assert_same_tables({key: value.copy() for key, value in reader}, expected, 1e-37)
    if not text:
        assert_same_tables(dict(kaldiio.load_scp(str(scp))), expected)


@pytest.mark.parametrize("source", ["ark:float.ark", "ark:cat float.ark|", "scp:float.scp"])
def test_keys_are_found_in_any_order(monkeypatch, source):
    monkeypatch.chdir(TABLES)
    table = matrix_table(source)
    assert table.get("absent") is None
    for key in "cadb":
        assert np.array_equal(table.get(key), FLOATS[key])


class Bomb:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (b"PKL" + pickle.dumps(Bomb()), "pickle"),
        (b"\0BFV \4" + struct.pack("<if", 1, 0), "vector"),
        (b" [ 1 2 ]\n", "vector"),
        (b" [\n 1 nan ]\n", "NaN"),
        (b" [\n 1 2\n 3 ]\n", "different lengths"),
        (b" [\n 1 2\n", "truncated"),
        (b"\0BFM " + struct.pack("<bibi", 4, 2, 4, 2) + b"\0" * 15, "truncated"),
        (b"\0BFM " + struct.pack("<bibi", 4, 2**30, 4, 2**30), "limit"),
        (b"\0BCM " + struct.pack("<ffii", 0, 1, -1, 5), "limit"),
        (b"RIFF....WAVE", "audio"),
    ],
)
def test_a_bad_entry_is_named(mf, entry, cause):
    Path("bad.ark").write_bytes(b"utt " + entry)
    mf.refuses("reconstruct-feats", "ark:bad.ark", "ark:out", saying=["bad.ark", "key utt", cause])
    assert not Path("unpickled").exists() and not Path("out").exists()


def test_permissive_tables_skip_only_the_bad_entry(mf):
    write_ark("x.ark", {"a": [[1]], "b": [[np.inf]], "c": [[3]]})
    assert list(dict(matrix_table("ark,p:x.ark"))) == ["a", "c"]
    Path("x.scp").write_text("a absent:3\nb false |\nc x.ark:2\nd x.ark:2[5:9]\ne\nf x.ark:2\n")
    assert list(dict(matrix_table("scp,p:x.scp"))) == ["c", "f"]
    with pytest.raises(MfError, match=r"x\.scp: key a: absent:3: No such file"):
        list(matrix_table("scp,p,np:x.scp"))


def test_a_key_that_would_break_an_archive_is_refused(mf):
    Path("s").write_text(f"a\vb {TABLES}/float.ark:2")
    mf.refuses("reconstruct-feats", "scp:s", "ark:out", saying=["a\\x0bb", "control"])


@pytest.mark.parametrize("part", ["[3:2]", "[0:41]", "[:,0:23]", "[1]", "[0:1,0:1,0:1]", "[38:39]"])
def test_a_range_that_does_not_fit(tmp_path, part):
    (tmp_path / "s").write_text(f"a {TABLES}/float.ark:2{part}")
    with pytest.raises(MfError, match="does not fit"):
        list(matrix_table(f"scp:{tmp_path}/s"))


@pytest.mark.parametrize("permissive", ["", ",p"])
def test_a_pipe_that_fails_after_good_output_is_an_error(permissive):
    with pytest.raises(MfError, match="status 3"):
        list(matrix_table(f"ark{permissive}:cat {TABLES}/float.ark; exit 3 |"))


@pytest.mark.parametrize(
    "text", ["feats.ark", "ark:", "ark,x:a", "scp,ark:a,b", "ark,scp:a", "ark,scp:-,b"]
)
def test_bad_specifiers(text):
    with pytest.raises(MfError):
        TableWriter(text)
