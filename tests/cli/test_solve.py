import bz2
import gzip
import os
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
import torch

import torchsparse_hb as hb
from benchmarks.quality.pictures import centred_mask, coil_maps, mri_slice, shrunk, snr
from tests.helpers import draw
from torchsparse_hb.cli import main
from torchsparse_hb.core import memory

A, X, Y = draw(20, 30, 2, batch=(3,))

WRITERS = {
    "a.csv": lambda path, values, name: np.savetxt(path, values, delimiter=","),
    "a.txt": lambda path, values, name: np.savetxt(path, values),
    "a.txt.gz": lambda path, values, name: np.savetxt(path, values),
    "a.txt.bz2": lambda path, values, name: np.savetxt(path, values),
    "a.zip": lambda path, values, name: pd.DataFrame(values).to_csv(path, na_rep="nan"),
    "struct.mat": lambda path, v, name: scipy.io.savemat(path, {"P": {name: v, "id": 7}, "k": 2}),
    "a.npy": lambda path, values, name: np.save(path, values),
    "a.npz": lambda path, values, name: np.savez_compressed(path, other=[1], **{name: values}),
    "sparse.npz": lambda path, v, name: scipy.sparse.save_npz(path, scipy.sparse.csr_matrix(v)),
    "a.mat": lambda path, values, name: scipy.io.savemat(path, {name: values, "b": 1, "c": "text"}),
    "sparse.mat": lambda path, v, name: scipy.io.savemat(path, {"S": scipy.sparse.csc_matrix(v)}),
    "a.pt": lambda path, values, name: torch.save(torch.tensor(values), path),
    "dict.pt": lambda path, v, name: torch.save({name: torch.tensor(v), "b": torch.ones(1)}, path),
    "a.mtx": lambda path, values, name: scipy.io.mmwrite(path, np.atleast_2d(values)),
    "sparse.mtx": lambda path, v, name: scipy.io.mmwrite(path, scipy.sparse.coo_matrix(v)),
}


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y[0])

    def solve(*extra, matrix="A.npy", y="y.npy", out="x.npy"):
        code = main(["solve", "--matrix", matrix, "--measurements", y, "--out", out, *extra])
        return code, "".join(capsys.readouterr())

    return solve


@pytest.mark.parametrize("kind", WRITERS)
def test_every_input_format_is_read(solve, kind):
    WRITERS[kind](f"A{kind}", A, "A")
    WRITERS[kind](f"y{kind}", Y[0], "y")
    code, text = solve("-k", "2", "--algorithm", "hbhtp", matrix=f"A{kind}", y=f"y{kind}")
    assert code == 0
    assert "converged" in text
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-9)


@pytest.mark.parametrize("in_columns", [False, True])
def test_every_output_format_keeps_the_layout_of_y_and_k_is_optional(solve, in_columns):
    np.save("y.npy", Y.T if in_columns else Y)
    assert [solve(out=f"x.{kind}")[0] for kind in ("npy", "mat", "csv")] == [0, 0, 0]
    for x in (np.load("x.npy"), scipy.io.loadmat("x.mat")["x"], np.loadtxt("x.csv", delimiter=",")):
        np.testing.assert_allclose(x, X.T if in_columns else X, atol=1e-9)


def test_without_an_output_file_the_nonzeros_are_printed(solve, capsys):
    assert main(["solve", "--matrix", "A.npy", "--measurements", "y.npy"]) == 0
    for j in np.flatnonzero(X[0])[:1]:
        assert f"x[{j}] = {X[0, j]:.8g}" in capsys.readouterr().out


def test_a_square_y_and_unnamed_variables_need_a_choice(solve):
    _, x, y = draw(20, 30, 2, batch=(20,))
    np.savez("both.npz", Phi=A, b=y.T)
    files = {"matrix": "both.npz", "y": "both.npz"}
    names = ["--matrix-name", "Phi", "--measurements-name", "b"]
    assert "choose one of Phi, b with --matrix-name" in solve(*names[2:], **files)[1]
    assert "--problems" in solve(*names, **files)[1]
    assert solve(*names, "--problems", "columns", **files)[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), x.T, atol=1e-9)


def test_numerical_failure_exits_with_one_and_keeps_the_rest(solve):
    np.save("y.npy", Y * [[1], [np.nan], [1]])
    code, text = solve("-k", "2")
    assert code == 1
    assert "non_finite" in text
    np.testing.assert_allclose(np.load("x.npy")[::2], X[::2], atol=1e-9)


def test_inputs_are_never_overwritten(solve):
    os.symlink("y.npy", "link.npy")
    for out in ("y.npy", "./A.npy", "link.npy"):
        assert solve(out=out) == (
            2,
            f"error: {os.path.normpath(out)} is one of the inputs; choose another --out\n",
        )
    np.testing.assert_array_equal(np.load("y.npy"), Y[0])


def test_a_failed_write_leaves_the_old_output(solve, monkeypatch):
    def run_out_of_space(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    np.save("x.npy", [7])
    monkeypatch.setattr(np, "save", run_out_of_space)
    code, text = solve()
    assert (code, np.load("x.npy").tolist()) == (2, [7])
    assert "No space left" in text
    assert sorted(os.listdir()) == ["A.npy", "x.npy", "y.npy"]


class CreatesFolderWhenLoaded:
    def __reduce__(self):
        return os.mkdir, ("mark",)


def test_pickles_are_never_run(solve):
    np.save("object.npy", np.array([CreatesFolderWhenLoaded()]))
    np.savez("object.npz", A=np.array([CreatesFolderWhenLoaded()]))
    torch.save(CreatesFolderWhenLoaded(), "object.pt")
    for name in ("object.npy", "object.npz", "object.pt"):
        code, text = solve(matrix=name)
        assert code == 2
        assert "pickled objects" in text
    assert not os.path.exists("mark")


def test_headers_that_claim_too_much_are_refused_unread(solve, tmp_path):
    huge = (10**6, 10**7)
    with open("huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": huge}
        )
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.write("huge.npy", "A.npy")
    (tmp_path / "huge.mtx").write_text(
        "%%MatrixMarket matrix array real general\n1000000 10000000\n1\n"
    )
    torch.save(torch.ones(1).expand(huge), "huge.pt")
    scipy.io.savemat("huge.mat", {"A": A})
    data = (tmp_path / "huge.mat").read_bytes()
    (tmp_path / "huge.mat").write_bytes(
        data.replace(struct.pack("<2i", *A.shape), struct.pack("<2i", *huge))
    )
    for kind in ("npy", "npz", "mtx", "pt", "mat"):
        code, text = solve(matrix=f"huge.{kind}")
        assert code == 2
        assert "GiB of memory" in text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("new.mat", b"MATLAB 7.3 MAT-file" + bytes(200), "cannot read this .mat file"),
        ("octave.mat", b"# Created by Octave", "-v7"),
        ("empty.csv", b"", "is empty"),
        ("book.xls", b"PK", "save it as .csv"),
        ("short.csv", b"1.5,2\n3,4.5\n", "has 2 rows"),
        *(
            (f"junk.{kind}", b"junk" * 50, f"junk.{kind}")
            for kind in ("npy", "npz", "mat", "pt", "mtx", "xlsx", "gz", "bz2", "zip")
        ),
    ],
)
def test_an_unusable_file_gives_a_one_line_error(solve, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    code, text = solve(matrix=name)
    assert (code, text.count("\n")) == (2, 1)
    assert message in text
    assert not os.path.exists("x.npy")


def test_bad_arguments_are_explained(solve):
    assert "needs -k" in solve("--algorithm", "omp")[1]
    assert "from 0 to n = 30" in solve("-k", "31")[1]
    assert "must end in" in solve(out="x.pkl")[1]
    assert "folder that exists" in solve(out="nowhere/x.npy")[1]
    assert "no such file" in solve(matrix="missing.csv")[1]


def test_structure_flags_reach_the_solver(solve, tmp_path):
    x = np.abs(X).max(0) * (np.arange(30) // 2 == np.abs(X[0]).argmax() // 2) * [[1], [2]]
    np.save("y.npy", x @ A.T)
    (tmp_path / "words.csv").write_text("band\n" + "\n".join(f"g{j // 2}" for j in range(30)))
    np.save("numbers.npy", np.arange(30) // 2)
    for labels in ("words.csv", "numbers.npy"):
        assert solve("-k", "1", "--joint", "--nonnegative", "--groups", labels)[0] == 0
        np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-9)
    np.save("numbers.npy", np.arange(5))
    assert "5 labels, but A has 30 columns" in solve("--groups", "numbers.npy")[1]


def save_as_matlab_7_3(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            if scipy.sparse.issparse(values):
                item, columns = file.create_group(name), values.tocsc()
                item.update(data=columns.data, ir=columns.indices, jc=columns.indptr)
                item.attrs["MATLAB_sparse"] = values.shape[0]
            elif np.iscomplexobj(values):
                pairs = np.rec.fromarrays([values.real.T, values.imag.T], names="real,imag")
                item = file.create_dataset(name, data=pairs)
            else:
                item = file.create_dataset(name, data=values.T)
            item.attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda values: 1j * values])
def test_matlab_7_3_files_are_read(solve, form):
    save_as_matlab_7_3("all.mat", S=form(A), note=np.array([[104, 105]]))
    assert solve(matrix="all.mat")[0] == 0
    np.testing.assert_allclose(abs(np.load("x.npy")), abs(X[0]), atol=1e-9)


def test_a_matrix_in_a_struct_is_found_by_its_field(solve):
    problem = {"A": scipy.sparse.csc_matrix(A), "name": "p", "aux": {"b": Y[0]}}
    scipy.io.savemat("old.mat", {"Problem": problem})
    save_as_matlab_7_3("new.mat", **{"Problem/A": problem["A"], "Problem/aux/b": Y[:1]})
    for name in ("old.mat", "new.mat"):
        assert "Problem.aux.b" in solve(matrix=name, y=name)[1]
        assert solve("--measurements-name", "Problem.aux.b", matrix=name, y=name)[0] == 0
        np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-9)


def test_a_cell_named_a_is_not_passed_over_for_a_scalar(solve):
    cell = np.empty((1, 1), object)
    cell[0, 0] = A
    scipy.io.savemat("A.mat", {"A": cell, "k": 2})
    assert "A is a cell array" in solve(matrix="A.mat")[1]


@pytest.mark.parametrize("name", ["A.csv.gz", "A.csv.bz2", "A.zip", "A.mtx.gz"])
def test_a_compressed_file_is_refused_before_it_is_unpacked_whole(solve, monkeypatch, name):
    content = bytes(2**24)
    if name.endswith("zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("A.csv", content)
    else:
        with (gzip if name.endswith("gz") else bz2).open(name, "wb") as file:
            file.write(content)
    monkeypatch.setattr(memory, "total_memory", lambda device=None: 2**23)
    tracemalloc.start()
    (code, text), peak = solve(matrix=name), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert code == 2 and "of memory" in text and peak < len(content)


def test_an_archive_of_several_files_is_refused(solve):
    with zipfile.ZipFile("A.zip", "w") as archive:
        archive.write("A.npy")
        archive.write("y.npy")
    assert "holds 2 files" in solve(matrix="A.zip")[1]


def test_a_sparse_logical_matrix_is_read(solve):
    scipy.io.savemat("A.mat", {"A": scipy.sparse.csc_array(A > 0.05)})
    np.save("y.npy", (A > 0.05) @ X[0])
    assert solve(matrix="A.mat")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-9)


def test_a_workbook_with_names_units_and_several_sheets_is_read(solve):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for name, values in (("A", A), ("y", Y[0][:, None])):
        sheet = book.create_sheet(name)
        sheet.append(["sample", None, *(f"c{j}" for j in range(values.shape[1]))])
        sheet.append([None, None, *["[V]"] * values.shape[1]])
        for i, row in enumerate(values.tolist()):
            sheet.append([f"run {i}", None, *row])
    book.save("book.xlsx")
    assert solve(matrix="book.xlsx", y="book.xlsx")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-9)
    book["y"]["C4"] = "=1+1"
    book.save("book.xlsx")
    assert "line 4: a formula has no stored value" in solve(matrix="book.xlsx", y="book.xlsx")[1]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_matrix_that_is_not_finite_is_refused_with_the_place(solve, kind, value, word):
    non_finite = A.copy()
    non_finite[3, 7] = value
    WRITERS[kind](f"A{kind}", non_finite, "A")
    code, text = solve(matrix=f"A{kind}")
    assert code == 2 and f"{word} in row 4, column 8" in text


def test_pickle_protocol_4_is_refused_with_a_remedy(solve):
    torch.save(torch.tensor(A), "A.pt", pickle_protocol=4)
    assert "leaving out pickle_protocol" in solve(matrix="A.pt")[1]


@pytest.mark.parametrize("kind", ["kspace", "packed", "coils last", "pixels", "kernel", "matrix"])
def test_images_are_reconstructed_from_every_kind_of_sampling(solve, kind, capsys):
    image = shrunk(mri_slice(), 32)[:, 2:30]
    mask, kernel = centred_mask(image.shape, 0.6, np.random.default_rng(0)), np.ones((3, 3)) / 9
    maps = coil_maps(32, 2)[:, :, 2:30]
    matrix = draw(600, image.size, 1)[0]

    def scanned(x):
        return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho")) * mask

    y, files = {
        "kspace": (scanned(image), {"kspace-mask": mask}),
        "packed": (scanned(image)[mask], {"kspace-mask": mask}),
        "coils last": (
            np.dstack([scanned(each * image) for each in maps]),
            {"kspace-mask": mask, "coils": np.dstack(maps)},
        ),
        "pixels": (np.where(mask, image, np.nan), {"pixel-mask": mask}),
        "kernel": (scipy.ndimage.convolve(image, kernel, mode="constant"), {"kernel": kernel}),
        "matrix": (matrix @ image.ravel(), {"matrix": matrix}),
    }[kind]
    flags = ["--basis", "db2", "--shape", "32", "28"] if kind == "matrix" else []
    for name, values in (files | {"measurements": y}).items():
        np.save(f"{name}.npy", values)
        flags += [f"--{name}", f"{name}.npy"]
    assert main(["solve", *flags, "--out", "x.npy"]) == 0
    assert np.load("x.npy").shape == image.shape and snr(np.load("x.npy"), image) > 17
    assert main(["solve", *flags, "--out", "x.npy", "-k", "3"]) == 2
    assert "takes no -k" in capsys.readouterr().err


def test_an_image_may_be_nonnegative_and_use_patches(solve):
    image = shrunk(mri_slice(), 16)
    mask = centred_mask(image.shape, 0.6, np.random.default_rng(0))
    np.save("mask.npy", mask * np.uint8(255))
    np.save("y.npy", y := hb.operators.KSpace(mask)(image.ravel()).numpy())
    flags = "--kspace-mask mask.npy --measurements y.npy --basis patches --nonnegative --out x.npy"
    assert main(["solve", *flags.split()]) == 0
    prior = hb.priors.Patches(image.shape)
    expected = hb.reconstruct(hb.operators.KSpace(mask), y, prior, nonnegative=True).signal
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-2)


def test_a_grid_is_one_image_even_if_its_rows_are_as_long_as_y(solve):
    np.save("mask.npy", np.eye(8))
    np.save("y.npy", np.ones((8, 8)))
    assert main(["solve", "--pixel-mask=mask.npy", "--measurements=y.npy", "--out=x.npy"]) == 0
    assert np.load("x.npy").shape == (8, 8)
