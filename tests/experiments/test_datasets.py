import functools
import http.server
import threading

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from badag_jax import experiments as ex

TEXT = "+1 1:0.5 3:2\n-1 2:1 122:-4\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.setenv("BADAG_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("BADAG_CACHE_DIR", str(tmp_path / "cache"))
    for name, dataset in ex.DATASETS.items():
        monkeypatch.setitem(ex.DATASETS, name, dataset._replace(url=None))
    return tmp_path / "data"


@pytest.fixture
def served(folder, monkeypatch):
    """A folder behind a loopback server, which is where "a9a" (now of two rows) is downloaded from."""
    (root := folder.parent / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        url = f"http://127.0.0.1:{server.server_port}/a9a"
        monkeypatch.setitem(ex.DATASETS, "a9a", ex.DATASETS["a9a"]._replace(url=url, rows=2))
        yield root
        server.shutdown()


def assert_is_the_sample(X, y):
    expected = np.zeros((2, 123))
    expected[[0, 0, 1, 1], [0, 2, 1, 121]] = 0.5, 2, 1, -4
    np.testing.assert_array_equal(X, expected)
    np.testing.assert_array_equal(y, [1, -1])


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        ("# données\n\n" + TEXT.replace("\n", " # a note\n  \n")).encode(),
        TEXT.replace(" ", "\t").strip().encode(),
        TEXT.replace("+1", "2").replace("-1", "1").encode(),
    ],
)
def test_libsvm_files_as_people_have_them(folder, raw):
    (folder / "a9a").write_bytes(raw)
    assert_is_the_sample(*ex.load_classification("a9a"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<html>", "not a LIBSVM file"),
        (TEXT + "1 124:1", "features 1 to 123"),
        ("1 1:1", "two classes"),
        (TEXT + "1 1:nan", "NaN"),
    ],
)
def test_bad_libsvm_files(folder, text, cause):
    (folder / "a9a").write_text(text)
    with pytest.raises(ValueError, match=f"a9a.*{cause}"):
        ex.load_classification("a9a")


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_is_named(folder, encoding):
    (folder / "a9a").write_text("# données\n" + TEXT, encoding=encoding)
    with pytest.raises(ValueError, match="a9a is not UTF-8"):
        ex.load_classification("a9a")


def test_mnist_is_odd_against_even(folder):
    np.savez(folder / "mnist_test.npz", X=np.full((3, 28, 28), 200, np.uint8), y=[4, 7, 0])
    X, y = ex.load_classification("mnist")
    assert X.shape == (3, 784) and X[0, 0] * 2 == 400 and y.tolist() == [-1, 1, -1]


def test_faces_in_either_orientation_and_in_matlab_7_3(folder):
    faces = np.random.default_rng(0).random((361, 4))
    for stored in (faces, faces.T):
        scipy.io.savemat(folder / "CBCL.mat", {"X": stored})
        np.testing.assert_array_equal(ex.load_faces(), faces)
    (folder / "CBCL.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM".ljust(388, b"\0") + b"\x89HDF")
    with pytest.raises(ValueError, match="v7.3.*'-v7'"):
        ex.load_faces()


def test_a_missing_set_says_where_to_get_it_and_where_to_put_it(folder):
    with pytest.raises(ex.DatasetNotFound, match="UCI.*gisette_valid.npz.*BADAG_DATA_DIR.*cache"):
        ex.load_classification("gisette")


def test_a_download_is_cached_and_the_users_folder_comes_first(served, folder):
    (served / "a9a").write_text(TEXT)
    with pytest.raises(ex.DatasetNotFound):
        ex.load_classification("a9a", download=False)
    assert_is_the_sample(*ex.load_classification("a9a"))
    (served / "a9a").unlink()
    assert_is_the_sample(*ex.load_classification("a9a"))
    (folder / "a9a").write_text(TEXT * 2)
    assert len(ex.load_classification("a9a")[1]) == 4


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "404"), ("<html>Sign in", "not a LIBSVM"), (TEXT * 2, "4 samples")]
)
def test_a_bad_download_is_not_kept(served, folder, content, cause):
    if content:
        (served / "a9a").write_text(content)
    with pytest.raises(ex.DatasetNotFound, match=f"download failed.*{cause}"):
        ex.load_classification("a9a")
    assert not list((folder.parent / "cache").iterdir())


@pytest.mark.parametrize(
    ("name", "positive"),
    {"mushrooms": 4208, "gisette": 500, "mnist": 5074, "reged0": 59, "a9a": 7841, "musk": 207}.items(),
)
def test_the_real_sets(real_data, name, positive):
    X, y = ex.load_classification(name, download=False)
    assert X.shape == (ex.DATASETS[name].rows, ex.DATASETS[name].features) and np.sum(y == 1) == positive


@pytest.mark.parametrize(
    ("first", "options"),
    [(0, {"comment": "a note"}), (3, {}), (3, {"comment": "a note"}), (0, {"zero_based": False, "comment": "a note"})],
)
def test_libsvm_files_as_scikit_learn_writes_them(folder, first, options):
    X = np.zeros((2, 123))
    X[[0, 0, 1], [0, 5, 121]] = first, 2, -4
    dump_svmlight_file(X, [1, -1], str(folder / "a9a"), **options)
    np.testing.assert_array_equal(ex.load_classification("a9a")[0], X)


def test_faces_as_pixels_or_as_a_sparse_matrix(folder):
    pixels = np.random.default_rng(0).integers(0, 256, (361, 4))
    for stored in (np.uint8(pixels), scipy.sparse.csc_matrix((pixels + 1) / 256)):
        scipy.io.savemat(folder / "CBCL.mat", {"X": stored})
        np.testing.assert_array_equal(ex.load_faces(), (pixels + 1) / 256)


@pytest.mark.parametrize(("pixel", "cause"), [(np.nan, "NaN"), (200.0, "between 0 and 1"), (1j, "real numbers")])
def test_bad_faces(folder, pixel, cause):
    scipy.io.savemat(folder / "CBCL.mat", {"X": np.full((361, 4), pixel)})
    with pytest.raises(ValueError, match=f"CBCL.mat.*{cause}"):
        ex.load_faces()


def test_labels_that_are_text(folder):
    np.savez(folder / "mnist_test.npz", X=np.zeros((3, 784)), y=["7", "2", "1"])
    assert ex.load_classification("mnist")[1].tolist() == [1, -1, 1]
    np.savez(folder / "mnist_test.npz", X=np.zeros((3, 784)), y=["seven", "two", "one"])
    with pytest.raises(ValueError, match="mnist_test.npz.*numeric.*seven"):
        ex.load_classification("mnist")


def test_faces_of_zeros_and_ones_keep_their_ones(folder):
    faces = np.random.default_rng(0).random((361, 4)) < 0.5
    for stored in (faces, scipy.sparse.csc_array(faces)):
        scipy.io.savemat(folder / "CBCL.mat", {"X": stored})
        np.testing.assert_array_equal(ex.load_faces(), faces)
    # As MATLAB stores such doubles: the bytes of a uint8 array, under the class 6 in place of 9.
    scipy.io.savemat(folder / "CBCL.mat", {"X": np.uint8(faces)})
    raw = bytearray((folder / "CBCL.mat").read_bytes())
    assert raw[144] == 9
    raw[144] = 6
    (folder / "CBCL.mat").write_bytes(raw)
    np.testing.assert_array_equal(ex.load_faces(), faces)


def test_a_flipped_byte_in_a_compressed_file_is_refused_by_name(folder):
    values = np.random.default_rng(0).integers(0, 2, (4, 361)) / 2
    scipy.io.savemat(folder / "CBCL.mat", {"X": values}, do_compression=True)
    np.savez_compressed(folder / "musk1.npz", X=values[:, :166], y=[0, 1, 0, 1])
    for name, load in (("CBCL.mat", ex.load_faces), ("musk1.npz", lambda: ex.load_classification("musk"))):
        whole = (folder / name).read_bytes()
        for place in range(140, 260, 3):
            (folder / name).write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
            with pytest.raises(ValueError, match=name):
                load()
