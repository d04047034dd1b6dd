import bz2
import gzip
import io
import lzma
import resource
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from building import read, workers_of
from sklearn.datasets import load_svmlight_file
from support import INPUTS, REFERENCE, ROOT, execute, needs_reference, python, refusal, train

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io.libsvm import reader as libsvm
from hpcopt.io.options import LabelRule
from hpcopt.io.text import chunks
from hpcopt.matrices.sparse import Sparse

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

TEXT = "1 1:0.5 3:-2\n-1 2:1e-3\n1\n"
ROWS = [(1, {1: 0.5, 3: -2}), (-1, {2: 0.001}), (1, {})]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.svm", data)
    return buffer.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress, zipped]


@pytest.fixture(params=["kernel", "python"])
def read_bytes(request, monkeypatch):
    monkeypatch.setattr(libsvm, "_KERNEL_FROM_BYTES", 0 if request.param == "kernel" else 10**9)

    def read_bytes(data, **options):
        Path("data").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read("data", workers_of(threads=2), **options)

    return read_bytes


@pytest.mark.parametrize(
    "data",
    [
        TEXT.rstrip(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\xa0").replace("-", "\u2212"),
        TEXT.replace(".", ","),
        TEXT.replace("\n", "\n\ufeff"),
        TEXT + "\x1a",
        "# caf\xe9 1:2\n".encode("cp1252") + TEXT.encode(),
        "\n +1.0 qid:7 3:-2.\t1:+.5 # 9:9\n\n-1 2:0.001 4:0#\n1e0 \n",
        '"1" 1:0.5 3:-2\n"-1" 2:1e-3\n"1"\n',
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        *(compress(TEXT.encode()) for compress in COMPRESSORS),
        gzip.compress(TEXT[:9].encode()) + gzip.compress(TEXT[9:].encode()),
        gzip.compress(gzip.compress(TEXT.encode("utf-16"))),
    ],
    ids=range(22),
)
def test_however_a_file_was_saved_it_gives_the_same_rows(read_bytes, data):
    assert read_bytes(data) == ROWS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:nan", "not finite"),
        ("1 2:1e999", "not finite"),
        ("1 2:1_0", "not a number"),
        ("1 2:1,500", "comma"),
        ("1 2:", "no value"),
        ("1 2", "not a pair"),
        ("1 -2:1", "whole number"),
        ("1 4294967296:1", "limit"),
        ("1 5:1 2:1 5:0", "index 5 appears twice"),
        ("2:1", "no label"),
        ("nan 2:1", "label"),
        ("3,7 2:1", "list of labels"),
        ("1 2:1\0\0", "binary"),
    ],
)
def test_the_first_bad_line_is_named_with_its_cause(read_bytes, line, cause):
    with pytest.raises(InputError, match=f"^data, line 5: .*{cause}"):
        read_bytes(f"{TEXT}# note\n{line}\n1 1:1 1:1\n1 x\n{TEXT * 9}")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_cut_off_archive_is_never_read_in_part(read_bytes, compress):
    whole = compress((TEXT * 1000).encode())
    for length in len(whole) // 2, len(whole) - 1:
        with pytest.raises(InputError, match="truncated"):
            read_bytes(whole[:length])


def test_words_are_labels_but_not_for_regression(read_bytes):
    assert read_bytes("spam 1:1\n1.0 1:2\nsp\xe4t 1:3\n")[::2] == [
        ("spam", {1: 1}),
        ("sp\xe4t", {1: 3}),
    ]
    with pytest.raises(InputError, match=r"line 2: .*'spam'.*number"):
        read_bytes("1 1:1\nspam 1:1\n", rule=LabelRule.NUMBER)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_an_overlong_line_is_refused(read_bytes, monkeypatch, compress):
    monkeypatch.setattr(chunks, "MAX_LINE_BYTES", 100)
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 50)
    monkeypatch.setattr("hpcopt.io.text.streams._READ_BYTES", 200)
    with pytest.raises(InputError, match="line 4: is longer than"):
        read_bytes(compress(f"{TEXT}1 1:1{' ' * 9000}".encode()))


def test_parts_are_read_in_counting_order_without_marker_files():
    Path("parts").mkdir()
    lines = TEXT.splitlines()
    parts = {
        "part-1": lines[0],
        "part-2": lines[1],
        "part-3": "",
        "part-10": lines[2],
        "_SUCCESS": "?",
    }
    for name, text in parts.items():
        Path("parts", name).write_text(text)
    assert read("parts") == read("parts/part-*") == ROWS


@needs_reference
@pytest.mark.parametrize("path", sorted(REFERENCE.glob("libsvm/*")), ids=lambda path: path.name)
def test_real_files_read_as_scikit_learn_reads_them(path):
    x, y = load_svmlight_file(str(path), zero_based=True)
    x.eliminate_zeros()
    blocks = MpiBackend(workers_of(threads=2)).load(str(path)).blocks
    found = Sparse.stack([block.features for block in blocks])
    assert np.array_equal(np.concatenate([block.labels for block in blocks]), y)
    assert np.array_equal(found.offsets, x.indptr)
    assert np.array_equal(found.indices, x.indices)
    assert np.array_equal(found.all_values(), x.data)


@pytest.mark.parametrize("ranks", [1, 3])
def test_standard_input_is_read_plain_or_compressed(ranks):
    for compress in bytes, zstd.compress:
        text = compress((INPUTS / "clean.svm").read_bytes())
        assert train("-", stdin=text, ranks=ranks)["objective"] == pytest.approx(9.148588524)


def test_a_large_standard_input_gets_past_the_launcher():
    done = execute(python("-m", "hpcopt", "inspect", "-n", 2, "-"), stdin=TEXT.encode() * 400_000)
    assert "1,200,000 rows" in done.stdout, done.stderr


def test_an_endless_line_is_refused_under_a_cap_on_memory():
    with gzip.open("bomb.gz", "wb", compresslevel=1) as file:
        file.write(b"1 1:1\n1 1:")
        for _ in range(150):
            file.write(b"1" * (1 << 20))
    Path("bomb.gz").write_bytes(Path("bomb.gz").read_bytes() * 30)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    assert "line 2: is longer than 128 MiB" in refusal("train", "bomb.gz", preexec_fn=cap)


def test_fuzzing_with_bounds_checks_finds_no_stray_access(tmp_path):
    env = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = execute(python(ROOT / "tests/io/fuzz_libsvm.py", 4000), env=env)
    assert done.returncode == 0, done.stderr
