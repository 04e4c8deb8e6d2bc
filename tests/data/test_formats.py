"""Formats that libraries read, and files of them that are damaged or oversized."""

import gzip
import random
import zipfile

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import scipy.io
import scipy.sparse
import torch

import concord_torch as ct
from concord_torch._base.runtime import limits, memory
from concord_torch._data.readers import hdf5, spss

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
COUNTS = np.random.default_rng(0).poisson(1.5, (60, 5))
CELLS, GENES = [f"cell{k}" for k in range(60)], ["CD4", "MT-CO1", "LYZ", "MT-ND1", "NKG7"]
IDS, TYPES = [f"ENSG{k}" for k in range(5)], ["Gene Expression"] * 5


def assert_is(table, values, names, row_names=CELLS):
    assert (table.names, table.row_names) == (names, row_names)
    np.testing.assert_array_equal(table.values, values)


def write_sparse(group, matrix):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


@pytest.fixture
def h5ad(tmp_path):
    def write(layout=scipy.sparse.csr_matrix):
        obs = pd.DataFrame({"donor": pd.Categorical(["a", "b"] * 30)}, CELLS)
        data = anndata.AnnData(layout(COUNTS), obs, pd.DataFrame({"symbol": GENES}, IDS))
        data.raw, data.layers["doubled"] = data, layout(2 * COUNTS)
        data[:, :4].copy().write_h5ad(tmp_path / "cells.h5ad")
        return tmp_path / "cells.h5ad"

    return write


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_layers_and_gene_names(h5ad, layout, monkeypatch):
    monkeypatch.setattr(hdf5, "BLOCK_CELLS", 70)
    path = h5ad(layout)
    assert_is(ct.read_table(path, layer="doubled"), 2 * COUNTS[:, :4], IDS[:4])
    table = ct.read_table(path, layer="raw", labels="symbol", exclude=["MT-*", "donor", "CD4"])
    assert_is(table, COUNTS[:, [2, 4]], ["LYZ", "NKG7"])
    assert table.annotations == {"CD4": COUNTS[:, 0].tolist(), "donor": ["a", "b"] * 30}
    assert_is(ct.read_table(path, columns=[IDS[3], IDS[0]]), COUNTS[:, [3, 0]], [IDS[3], IDS[0]])
    with pytest.raises(ValueError, match="'X', 'raw', 'doubled' as layer="):
        ct.read_table(path, layer="counts")


def test_the_layout_before_anndata_0_7(tmp_path):
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"] = COUNTS[:, :3].astype("f4")
        file["obs"] = np.array(list(zip(CELLS, [0, 1] * 30)), [("index", "S9"), ("donor", "i1")])
        for key, names in ("var", GENES[:3]), ("raw.var", GENES):
            file[key] = np.array([(name,) for name in names], [("index", "S9")])
        file["uns/donor_categories"] = np.array([b"a", b"b"])
        write_sparse(raw := file.create_group("raw.X"), scipy.sparse.csr_matrix(COUNTS))
        raw.attrs.update(h5sparse_format="csr", h5sparse_shape=COUNTS.shape)
    with pytest.warns(Warning, match="old version|encoding metadata|Moving"):
        expected = anndata.read_h5ad(path)
    assert_is(table := ct.read_table(path), expected.X, list(expected.var_names))
    assert table.annotations["donor"] == expected.obs.donor.tolist()
    assert_is(ct.read_table(path, layer="raw"), expected.raw.X.toarray(), GENES)


def test_columns_are_chosen_before_anything_is_dense(h5ad, monkeypatch):
    path, expected = h5ad(), ct.fit(COUNTS[:, :4], 0.05)
    monkeypatch.setattr(hdf5, "BYTES_PER_ENTRY", 1)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda device: 2000)
    assert_is(ct.read_table(path, columns=IDS[:2]), COUNTS[:, :2], IDS[:2])
    table = ct.read_table(path)
    assert table.values.is_sparse and table.names == IDS[:4]
    with pytest.raises(MemoryError, match="60 samples by 4 variables needs .* columns="):
        ct.read_table(path, exclude=IDS[0])
    monkeypatch.undo()
    torch.testing.assert_close(ct.fit(table, 0.05).edge_weight, expected.edge_weight)


@pytest.mark.parametrize(
    ("prefix", "features", "gz"), [("", "features", ".gz"), ("a_", "genes", "")]
)
def test_a_folder_from_10x(tmp_path, prefix, features, gz):
    scipy.io.mmwrite(tmp_path / "plain.mtx", scipy.sparse.coo_array(COUNTS.T))
    assert_is(ct.read_table(tmp_path, variables_in_rows=True), COUNTS, [0, 1, 2, 3, 4], None)
    assert_is(ct.read_table(tmp_path, columns=[7, 2]), COUNTS.T[:, [7, 2]], [7, 2], None)
    (folder := tmp_path / "run").mkdir()
    for name, text in {
        "matrix.mtx": (tmp_path / "plain.mtx").read_text(),
        "barcodes.tsv": "\n".join(CELLS),
        f"{features}.tsv": "\n".join(map("\t".join, zip(IDS, GENES, *[TYPES] * bool(gz)))),
    }.items():
        (folder / f"{prefix}{name}{gz}").write_bytes(
            (gzip.compress if gz else bytes)(text.encode())
        )
    assert_is(ct.read_table(folder), COUNTS, GENES)
    assert_is(ct.read_table(folder / f"{prefix}matrix.mtx{gz}", labels="id"), COUNTS, IDS)
    (folder / f"{prefix}barcodes.tsv{gz}").write_text("\n".join(CELLS[1:]))
    with pytest.raises(ValueError, match="60 samples, and it names 59"):
        ct.read_table(folder)


@pytest.mark.parametrize("version", [2, 3])
def test_hdf5_from_10x(tmp_path, version):
    texts = {"genes": IDS, "gene_names": GENES}
    if version == 3:
        types = [*TYPES[:3], "Antibody Capture", "Antibody Capture"]
        texts = {"features/id": IDS, "features/name": GENES, "features/feature_type": types}
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        write_sparse(group, scipy.sparse.csc_matrix(COUNTS.T))
        group["shape"] = COUNTS.T.shape
        for key, cells in (texts | {"barcodes": CELLS}).items():
            group[key] = np.array(cells, "S")
    assert_is(ct.read_table(path, columns="*" if version == 3 else None), COUNTS, GENES)
    if version == 3:
        with pytest.raises(ValueError, match='pass layer="Gene Expression"'):
            ct.read_table(path)
        assert_is(ct.read_table(path, layer="Antibody Capture"), COUNTS[:, 3:], GENES[3:])


@pytest.mark.slow
def test_declared_missing_values_of_spss_and_stata(tmp_path):
    frame = pd.DataFrame(COUNTS, columns=list("abcde"), dtype=float)
    labels, expected = {"a": {0: "never", 1: "once"}}, frame.assign(a=frame.a.mask(frame.a >= 3))
    ranges = {"a": [{"lo": 3, "hi": 99}]}
    pyreadstat.write_sav(
        frame, str(tmp_path / "x.sav"), missing_ranges=ranges, variable_value_labels=labels
    )
    coded = frame.assign(a=frame.a.astype(object).mask(frame.a >= 3, "b"))
    pyreadstat.write_dta(coded, str(tmp_path / "x.dta"), missing_user_values={"a": ["b"]})
    expected.to_stata(tmp_path / "old.dta", write_index=False, value_labels=labels, version=114)
    for name in "x.sav", "x.dta", "old.dta":
        assert_is(ct.read_table(tmp_path / name, impute=True), expected, list(frame), None)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
        with pytest.raises(ValueError, match="damaged"):
            ct.read_table(tmp_path / name)


def test_a_crash_of_the_spss_library_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(spss, "CHILD", "import os; os._exit(139)")
    (tmp_path / "x.sav").write_bytes(b"$FL2")
    with pytest.raises(ValueError, match="damaged or unsupported SPSS file .its reader crashed"):
        ct.read_table(tmp_path / "x.sav")


def replace_x(file, **dataset):
    del file["X"]
    file.create_dataset("X", **dataset)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file["X/indices"].__setitem__(9, 4), "index .* is out of range"),
        (lambda file: file["X/indices"].__setitem__(9, -1), "index .* is out of range"),
        (lambda file: file["X/indptr"].__setitem__(9, 10**6), "arrays .* disagree"),
        (lambda file: file["X"].attrs.modify("encoding-type", "zip"), "unknown encoding 'zip'"),
        (lambda file: file["obs"].attrs.modify("encoding-type", "zip"), "damaged or unsupported"),
        (lambda file: replace_x(file, data=COUNTS), "5 variables, and it names 4"),
        (lambda file: replace_x(file, shape=(25_000, 25_000), dtype="f8"), "expands from 0 bytes"),
        (lambda file: file.pop("var"), "neither AnnData nor from 10x"),
    ],
)
def test_a_damaged_h5ad(h5ad, damage, message):
    with h5py.File(path := h5ad(), "r+") as file:
        damage(file)
    with pytest.raises(ValueError, match=message):
        ct.read_table(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("3 3 1\n4 1 1.5\n", "damaged"),
        ("3 3 999999999999\n1 1 1\n", "declares 999,999,999,999 entries"),
        ("2000000000 2000000000 1\n1 1 1\n", "expands"),
    ],
)
def test_a_damaged_matrix_market_file(tmp_path, body, message):
    (tmp_path / "x.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{body}")
    with pytest.raises(ValueError, match=message):
        ct.read_table(tmp_path / "x.mtx")


def test_the_limit_on_expansion_can_be_raised(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 1000)
    (path := tmp_path / "x.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n3,5\n" * 20_000))
    with pytest.raises(ValueError, match="gzip data expands from .* CONCORD_TORCH_MAX_EXPANSION"):
        ct.read_table(path)
    monkeypatch.setenv("CONCORD_TORCH_MAX_EXPANSION", "2000")
    assert ct.read_table(path).shape == (40_000, 2)
    torch.save(torch.ones(1).expand(10**5, 10**5), tmp_path / "x.pt")
    with pytest.raises(ValueError, match="expands"):
        ct.read_table(tmp_path / "x.pt")


def test_a_stray_cell_far_from_the_table(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [list("abcde"), *COUNTS.tolist()]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.0"  # a style alone does no harm
    book.create_sheet("notes")["XFD5000"] = "x"
    book.save(path)
    assert_is(ct.read_table(path, sheet=1), COUNTS, list("abcde"), None)
    with pytest.raises(ValueError, match="'notes' reaches to row 5,000 and column XFD"):
        ct.read_table(path)
    pd.DataFrame(COUNTS).to_excel(tmp_path / "small.ods", sheet_name="data", engine="odf")
    stray = (
        '<table:table-row table:number-rows-repeated="900000"><table:table-cell '
        'table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>'
        "</table:table-row></table:table>"
    )
    with zipfile.ZipFile(tmp_path / "small.ods") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</table:table>", stray.encode()))
    with pytest.raises(ValueError, match="'data' reaches to row 900,061 and column ALL"):
        ct.read_table(path)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("#1.3\n2\t2\t1\t1\nid\n1\n3\nh\t2\t3\t5\n", {}),
        ("#1.3\n2\t2\t10\t1\nid\tq\ta\nd\tna\t1\ng\t2\t2\nh\t2\t3\n", {"header": False}),
        (f"#1.3\n2\t2\t1\t{10**20}\nid\tq\ta\ng\t2\t2\nh\t2\t3\n", {}),
        (",a,b\na,1,.5\nb,.5,one", {"covariance": True}),
    ],
)
def test_what_fuzzing_found(tmp_path, text, options):
    (tmp_path / "x.txt").write_text(text)
    with pytest.raises(ValueError, match="value is missing|symmetric matrix|no data"):
        ct.read_table(tmp_path / "x.txt", **options)


PIECES = [*'\n\r,;\t "#!(%-.e0', "NA", "1,5", "1e999", "word", "\n\nTitle\na,b\n", "é", "\0", "٣"]


def test_mutated_text_gives_a_table_or_a_value_error(tmp_path):
    rng, path, tables = random.Random(0), tmp_path / "mutated.csv", 0
    frame = pd.DataFrame(COUNTS[:9] / 4, CELLS[:9], GENES)
    for _ in range(300):
        text = frame.to_csv(sep=rng.choice(",;\t "), index=rng.random() < 0.5)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 9, 90]) :]
        path.write_bytes(text.encode())
        try:
            table = ct.read_table(path, impute=True, variables_in_rows=rng.random() < 0.3)
        except ValueError:
            continue
        tables += 1
        assert len(set(table.names)) == table.shape[1] and not table.values.isinf().any()
        assert all(len(cells) == table.shape[0] for cells in table.annotations.values())
    assert tables > 50


def test_nominal_codes_of_spss_get_a_note(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "c"])
    frame["region"] = np.arange(30) % 3 + 1
    pytest.importorskip("pyreadstat").write_sav(
        frame,
        path := tmp_path / "survey.sav",
        variable_value_labels={"region": {1: "North", 2: "West", 3: "South"}},
        variable_measure={"region": "nominal"},
    )
    with pytest.warns(ct.ConcordWarning, match="'region' are read as numbers, though declared"):
        ct.read_table(path)
