"""Tables as other programs write them, each of which must give its clean twin."""

import io
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import concord_torch as ct
from concord_torch._command.main import main
from concord_torch._data.readers import delimited

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
N, NAMES = 24, ["TP53", "MYC", "EGFR", "KRAS", "BRAF", "PTEN"]
SAMPLES = [f"GSM{k + 101}" for k in range(N)]
REAL = pd.DataFrame(ct.datasets.ar2(N, 6).X.numpy().round(3), columns=NAMES)
COUNTS = (REAL / 2 + 3).map(np.exp).round().astype(int)
IDS = [7157, 4609, 1956, 3845, 673, 5728]
DATES = pd.date_range("2024-01-01", periods=N, name="Date")
WORDS = [
    "amber",
    "birch",
    "cedar",
    "dune",
    "elm",
    "fern",
    "grove",
    "heath",
    "isle",
    "jade",
    "kelp",
    "lark",
    "moss",
    "nook",
    "oak",
    "pine",
]
WORDS += [f"{word}wood" for word in WORDS[:8]]


def by_row(frame, label, names=NAMES, samples=SAMPLES, before=(), after=(), **options):
    table = frame.set_axis(samples).set_axis(names, axis=1).T
    table = pd.concat([pd.DataFrame(dict(before), names), table], axis=1).assign(**dict(after))
    return table.to_csv(sep="\t", index_label=label, **options)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def below_header(text, *lines):
    header, rest = text.split("\n", 1)
    return "\n".join([header, *lines, rest])


def tabbed(*cells):
    return "\t".join(map(str, cells))


def prices(*levels):
    columns = pd.MultiIndex.from_product(levels, names=["Price", "Ticker"])
    return REAL.set_axis(DATES).set_axis(columns, axis=1).to_csv()


LOCI = {"Chr": [1, 2, 7, "X", "Y", 10], "Start": range(900, 6900, 1000), "Strand": list("+-+-++")}
LENGTHS = {"Length": [30, 41, 22, 18, 25, 37]}  # like the counts in size
BY_ROW = {
    "QIIME": (
        "# Constructed from biom file\n"
        + by_row(COUNTS, "#OTU ID", IDS, after={"taxonomy": "k__Bacteria; p__X"}),
        COUNTS.set_axis(map(str, IDS), axis=1),
    ),
    "QIIME with numbered samples": (
        by_row(COUNTS, "#OTU ID", IDS, range(500, 500 + 3 * N, 3)),
        COUNTS.set_axis(map(str, IDS), axis=1),
    ),
    "ids under an unknown name": (by_row(REAL, "ncbi", IDS), REAL.set_axis(map(str, IDS), axis=1)),
    "ids under no name": (by_row(COUNTS, False, IDS), COUNTS.set_axis(map(str, IDS), axis=1)),
    "featureCounts": (
        '# Program:featureCounts v2; Command:"featureCounts" "-a" "x.gtf"\n'
        + by_row(COUNTS, "Geneid", samples=[f"{w}.bam" for w in WORDS], before=LOCI | LENGTHS),
        COUNTS,
    ),
    "only a length": (by_row(COUNTS, "gene", after=LENGTHS), COUNTS),
    "GCT": ("#1.2\n6\t24\n" + by_row(REAL, "Name", before={"Description": "na"}), REAL),
    "padded GCT": (
        "#1.2"
        + "\t" * 25
        + "\n6\t24"
        + "\t" * 24
        + "\n"
        + by_row(REAL, "Name", before={"Description": IDS}),
        REAL,
    ),
    "GCT with annotations": (
        "#1.3\n6\t24\t1\t1\n"
        + below_header(by_row(REAL, "id", before={"q": 0.5}), tabbed("dose", "na", *range(N))),
        REAL,
    ),
    "GEO": (
        '!Series_title\t"A, b"\n!Series_summary\t"5" wide\n\n' * 50
        + tabbed("!Sample_taxid", *[9606] * N)
        + "\n!series_matrix_table_begin\n"
        + by_row(REAL, "ID_REF", quoting=2)
        + "!series_matrix_table_end\n",
        REAL,
    ),
    "a row of groups": (
        below_header(by_row(REAL, "probe"), tabbed("class", *["ALL", "AML"] * 12)),
        REAL,
    ),
    "HTSeq's totals": (by_row(COUNTS, "") + tabbed("__no_feature", *[999] * N), COUNTS),
    "an empty row": (below_header(by_row(REAL, "g"), "XIST" + "\tNA" * N), REAL),
}
BY_COLUMN = {
    "tickers": (prices(["Close"], NAMES), REAL),
    "numeric tickers": (prices(["Close"], IDS), REAL.set_axis(map(str, IDS), axis=1)),
    "prices and tickers": (
        prices(["Open", "Close"], list("xyz")),
        REAL.set_axis([f"{a} {b}" for a in ("Open", "Close") for b in "xyz"], axis=1),
    ),
    "units": (below_header(csv(REAL), "mg,mg/l,%,-,,1"), REAL),
    "groups above": ("blood,,,urine,,\n" + csv(REAL), REAL),
    "questions": (
        below_header(
            csv(REAL.assign(ResponseId=SAMPLES, Comment=['a\n"b", c', *[""] * (N - 1)])),
            ",".join(f'"How, in {k} words,\nare you?"' for k in range(8)),
            ",".join(f'"{{""ImportId"":""Q{k}""}}"' for k in range(8)),
        ),
        REAL,
    ),
    "text anywhere": (
        csv(REAL.assign(site="x", ok="yes")[["TP53", "site", *NAMES[1:], "ok"]]),
        REAL,
    ),
    "empty": (csv(REAL.assign(spare=None, none="NA")), REAL),
    "a commented header": ("# made today\n# " + csv(REAL, sep=" ") + "# end\n", REAL),
    "comments with numbers": ("#1,2,3,4,5,6\n" + below_header(csv(REAL), "# day 2") + "!x", REAL),
    "settings above": ("Device,X1,,,,\nSamples,24,,,,\n" + csv(REAL), REAL),
    "subjects": (REAL.set_axis(np.arange(N) * 37 % 101).to_csv(index_label="subject"), REAL),
    "a counter": (REAL.set_axis(range(N, 0, -1)).to_csv(index_label="lfd"), REAL),
    "years": (REAL.set_axis(range(1950, 1998, 2)).to_csv(index_label="Year"), REAL),
    "an id at the end": (csv(REAL.assign(patient_id=np.arange(N) * 37 % 101)), REAL),
    "decimal commas and dates": (
        REAL.set_axis(DATES.strftime("%d.%m.%Y")).to_csv(sep=";", decimal=","),
        REAL,
    ),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_is(table, frame):
    assert table.names == list(frame)
    np.testing.assert_array_equal(table.values, frame)


@pytest.mark.parametrize("kind", [*BY_ROW, *BY_COLUMN])
@pytest.mark.parametrize("block", [1 << 20, 100])
def test_each_layout_gives_its_twin_and_a_short_note(file, kind, block, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    content, twin = (BY_ROW | BY_COLUMN)[kind]
    with pytest.warns(ct.ConcordWarning, match="set aside") as notes:
        assert_is(ct.read_table(file(content), variables_in_rows=kind in BY_ROW), twin)
    assert len(notes) <= 2 and all(len(str(note.message)) < 200 for note in notes)


@pytest.mark.parametrize("frame", [REAL, COUNTS, COUNTS.join(REAL.add_prefix("x")), COUNTS % 5])
def test_clean_tables_get_no_note(file, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_is(ct.read_table(file(csv(frame))), frame)
        assert ct.read_table(file(csv(frame)), variables_in_rows=True).shape == frame.shape[::-1]


CODES = np.random.default_rng(0).choice(10**6, N, replace=False)
AMBIGUOUS = {
    "codes": (REAL.set_axis(CODES).to_csv(index_label="tube"), "", (N, 6), (N, 7)),
    "an annotation": (
        by_row(COUNTS, "gene", before={"kb": np.array(IDS) * 9}),
        "--variables-in-rows",
        (N, 6),
        (N + 1, 6),
    ),
    "ids and no header": (
        by_row(REAL, None, IDS, header=False),
        "--variables-in-rows",
        (N, 6),
        (N + 1, 6),
    ),
    "years": (csv(COUNTS.set_axis(range(2001, 2007), axis=1)), "", (N, 6), (N + 1, 6)),
    "a matrix": (REAL.corr().to_csv(), "", (N, 6), (6, 6)),
    "a triangle": (REAL.cov().where(np.tri(6, dtype=bool)).to_csv(), "--impute", (N, 6), (6, 6)),
}


@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_following_either_advice_works(file, capsys, kind):
    content, flags, *shapes = AMBIGUOUS[kind]
    command = ["fit", str(file(content)), "--lam", "0.9", *flags.split()]
    assert main(command) == 1
    error = capsys.readouterr().err.splitlines()[-1].replace("samples N", f"samples {N}")
    advice = re.split("[Pp]ass ", error)[1].split(", if")[0]
    for way, (n, p) in zip(re.split(r" \(?or ", advice), shapes, strict=True):
        own = [part for part in command if part != "--impute" or "--n-samples" not in way]
        assert main(own + shlex.split(way)) == 0
        assert f"{n} samples, {p} variables" in capsys.readouterr().err


def test_python_is_told_keywords(file):
    with pytest.raises(ValueError, match='pass labels="tube" or keep="tube"'):
        ct.read_table(file(AMBIGUOUS["codes"][0]))
    assert ct.read_table(file(AMBIGUOUS["codes"][0]), labels="tube").row_names == CODES.tolist()


def test_choosing_variables_and_samples_of_rows(file):
    path = file(by_row(REAL, "id", before={"symbol": list("uvwxyz")}))
    table = ct.read_table(path, variables_in_rows=True, exclude=["MYC", "GSM101", "symbol"])
    assert_is(table, REAL[1:].drop(columns="MYC"))
    table = ct.read_table(path, variables_in_rows=True, columns=[*SAMPLES[:9], "z", "u"], labels=2)
    assert_is(table, REAL[:9][["PTEN", "TP53"]].set_axis(["z", "u"], axis=1))


@pytest.mark.parametrize("in_rows", [False, True])
@pytest.mark.parametrize("row", [0, 1, 700, 1199])
def test_one_stray_word_is_an_error_until_excluded(file, in_rows, row):
    frame = pd.concat([REAL] * 50, ignore_index=True).astype(object)
    frame.iloc[row, 2] = "n.d."
    path = file(frame.T.add_prefix("s").to_csv() if in_rows else csv(frame))
    cell = f"row 4, column 's{row}'" if in_rows else f"row {row + 2}, column 'EGFR'"
    with pytest.raises(ValueError, match=f"{cell}: 'n.d.' is not a finite number.*exclude="):
        ct.read_table(path, variables_in_rows=in_rows)
    assert ct.read_table(path, variables_in_rows=in_rows, exclude="EGFR").shape == (1200, 5)


def test_missing_values_and_columns_that_start_late(file):
    frame = pd.concat([REAL] * 100, ignore_index=True)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1).assign(late=np.nan)
    frame.loc[1001, "late"] = 1.5
    for spelling in "", "NA", "?":
        content = csv(
            frame.assign(remark=np.where(frame.index == 2001, "redo", "")), na_rep=spelling
        )
        assert_is(ct.read_table(file(content), impute=True), frame)


def test_a_matrix_is_matched_by_its_names(file):
    table = ct.read_table(file(REAL.corr().iloc[::-1].to_csv()), covariance=True)
    ours, expected = ct.fit(covariance=table, lam=0.1), ct.fit(REAL, 0.1)
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas(), atol=1e-4)
    with pytest.warns(ct.ConcordWarning, match="covariance=X"):
        ct.fit(REAL.corr(), 0.1)


@pytest.mark.parametrize("name", ["book.xlsx", "book.ods"])
def test_workbooks(tmp_path, name):
    with pd.ExcelWriter(str(tmp_path / name)) as book:
        pd.DataFrame({"About": ["made up"]}).to_excel(book, sheet_name="notes")
        REAL.set_axis(DATES).to_excel(book, sheet_name="real", startrow=2, startcol=1)
    assert_is(ct.read_table(tmp_path / name), REAL)
    with pd.ExcelWriter(str(tmp_path / name)) as book:
        COUNTS.to_excel(book, sheet_name="counts", index=False)
        REAL.astype(object).mask(REAL.MYC[5] == REAL, "?!").to_excel(book, sheet_name="real")
    with pytest.raises(ValueError, match="'counts', 'real'; pass sheet=.counts"):
        ct.read_table(tmp_path / name)
    assert_is(ct.read_table(tmp_path / name, sheet="counts"), COUNTS)
    with pytest.raises(ValueError, match="row 7, column 'MYC'"):
        ct.read_table(tmp_path / name, sheet=2)


@pytest.mark.parametrize("save", ["to_parquet", "to_feather"])
def test_typed_files_follow_the_same_rules(file, save):
    frame = pd.read_csv(io.StringIO(by_row(COUNTS, "entrez", IDS, after=LENGTHS)), sep="\t")
    getattr(frame.assign(note="x"), save)(stream := io.BytesIO())
    table = ct.read_table(file(stream.getvalue()), variables_in_rows=True)
    assert_is(table, COUNTS.set_axis(map(str, IDS), axis=1))


def test_covariates_for_the_command(file, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(ct.datasets.ar2(300, 6).X.numpy().round(3), columns=NAMES)
    sheet = pd.DataFrame({"site": rng.choice(["x", "y"], 300), "age": rng.integers(20, 80, 300)})
    frame.index = sheet.index = pd.Index([f"s{k}" for k in range(300)], name="sample")
    frame = frame.add(3 * (sheet.site == "x"), axis=0)
    expected = ct.infer(frame, 0.01, "rank", sheet).to_pandas()
    for content, flags in (
        (frame.join(sheet).to_csv(), ["site,age"]),
        (sheet.join(frame).T.to_csv(), ["site,age", "--variables-in-rows"]),
        (frame.to_csv(), [str(file(sheet[::-1].to_csv(sep="\t"), "sheet.tsv"))]),
    ):
        command = ["infer", str(file(content)), "--fdr", "0.01", "--transform", "rank"]
        assert main([*command, "--covariates", *flags]) == 0
        output, errors = capsys.readouterr()
        assert "expected to be false" in errors
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output)), expected, rtol=1e-4)


def test_every_function_takes_the_table(file):
    table = ct.read_table(file(csv(REAL.assign(site=["x", "y"] * 12))))
    assert ct.fit(table, 0.2).strongest_edges() == ct.fit(REAL, 0.2).strongest_edges()
    assert ct.infer(table, covariates="site").names == ct.path(table)[0].names == NAMES
    assert ct.sklearn.Concord(0.2).fit(table).graph_.names == NAMES
    assert isinstance(table.values, torch.Tensor) and table.to_pandas().equals(REAL)


def test_a_column_of_serial_dates_or_of_names_may_come_last(tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 6))
    frame = pd.DataFrame(values, columns=[f"s{k}" for k in range(6)])
    frame.assign(date=45292 + np.arange(12)).to_csv(tmp_path / "dates.csv", index=False)
    frame.assign(Geneid=list("abcdefghijkl")).to_csv(tmp_path / "genes.csv", index=False)
    with pytest.warns(ct.ConcordWarning, match="set aside.*'date'"):
        assert ct.read_table(tmp_path / "dates.csv").names == list(frame)
    with pytest.warns(ct.ConcordWarning, match="'Geneid' .labels"):
        genes = ct.read_table(tmp_path / "genes.csv", variables_in_rows=True)
    assert genes.names == list("abcdefghijkl")
    np.testing.assert_allclose(genes.values, values.T)
