import gzip
import io
import subprocess
import sys

import networkx
import numpy as np
import pandas as pd
import pytest
import torch
from reference import correlated

import concord_torch as ct
from concord_torch._command import outputs
from concord_torch._command.main import main

FRAME = pd.DataFrame(correlated(30, 4).numpy().round(4), columns=["a", "größe", "c d", "e"])
CSV = FRAME.to_csv(index=False, lineterminator="\n")
LINES = CSV.splitlines()
UNNAMED = FRAME.set_axis(range(4), axis=1)


@pytest.fixture
def command(tmp_path, capsys):
    def run(content, *flags, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["fit", str(tmp_path / name), "--lam", "0.1", *map(str, flags)])
        return status, *capsys.readouterr()

    return run


def assert_edges_of(output, frame, **options):
    expected = ct.fit(frame, 0.1, **options).to_pandas()
    assert len(expected) > 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(output)), expected, atol=1e-4, check_dtype=False
    )


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def with_cell(cell, row=3, column=1):
    rows = [line.split(",") for line in LINES]
    rows[row - 1][column] = cell
    return "\n".join(map(",".join, rows))


SAME = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "Windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.replace(",", "\t").encode()),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs and decimal commas": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "thousands": (FRAME + 5000).to_csv(index=False, float_format="{:,.4f}".format),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "declared delimiter": "sep=|\n" + CSV.replace(",", "|"),
    "title": "Results of 2024, run 3\n\n" + CSV,
    "padded title and footer": "Results,,,\nExported,2024-01-01,,\n,,,\n"
    + CSV
    + "Source: lab,,,\n",
    "empty rows": "\n\n,,,\n".join(LINES),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "pandas index, twice saved": "Unnamed: 0" + FRAME.to_csv(),
    "R row names": FRAME.set_axis([f"s{k}" for k in range(30)]).to_csv(index_label=False),
    "dates": FRAME.set_axis(pd.date_range("2024-01-01", periods=30, name="day")).to_csv(),
    "id": FRAME.to_csv(index_label="ID"),
    "total": FRAME.set_axis([f"s{k}" for k in range(30)]).to_csv() + "Total,1,2,3,4\n",
    "Parquet": FRAME.assign(day=pd.Timestamp(0))[["day", *FRAME]].to_parquet(),
}
WITHOUT_NAMES = {
    "data.csv": "\n".join(LINES[1:]),
    "counted.csv": UNNAMED.to_csv(),
    "labelled.csv": "\n".join(f"s{k},{line}" for k, line in enumerate(LINES[1:])),
    "commas.csv": FRAME.to_csv(index=False, header=False, sep=";", decimal=","),
    "data.npy": saved(lambda stream: np.save(stream, FRAME.to_numpy())),
    "data.pt": saved(lambda stream: torch.save(torch.tensor(FRAME.to_numpy()), stream)),
}


@pytest.mark.parametrize("kind", SAME)
def test_files_as_people_save_them(command, kind):
    status, output, errors = command(SAME[kind])
    assert status == 0, errors
    assert_edges_of(output, FRAME)
    assert "30 samples, 4 variables" in errors
    assert ("labels" in errors) >= (
        kind in ("pandas index", "dates", "id", "R row names", "Parquet")
    )


@pytest.mark.parametrize("name", WITHOUT_NAMES)
def test_files_without_names(command, name):
    assert_edges_of(command(WITHOUT_NAMES[name], name=name)[1], UNNAMED)


@pytest.mark.parametrize(
    "content", [FRAME.T.to_csv(), FRAME.T.rename(columns="s{}".format).to_parquet()]
)
def test_variables_in_rows(command, content):
    assert_edges_of(command(content, "--variables-in-rows", "--exclude", "e")[1], FRAME.iloc[:, :3])


def test_choosing_columns(command):
    content = FRAME.assign(note="text").to_csv(index=False)
    assert_edges_of(command(content, "--exclude", "note")[1], FRAME)
    assert_edges_of(command(content, "--columns", "e,a,c d")[1], FRAME[["e", "a", "c d"]])


def test_impute(command):
    holed = FRAME.copy()
    holed.iloc[1, 1] = np.nan
    assert_edges_of(command(with_cell("NA"), "--impute")[1], holed, missing="impute")


def test_a_given_encoding_and_repeated_names(command):
    content = (
        FRAME.set_axis(["рост", "вес", "вес", "e"], axis=1).to_csv(index=False).encode("cp1251")
    )
    assert_edges_of(
        command(content, "--encoding", "cp1251")[1],
        FRAME.set_axis(["рост", "вес", "вес.2", "e"], axis=1),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("oops"), "row 3, column 'größe': 'oops' is not a finite number"),
        (with_cell("1_0"), "row 3, column 'größe'"),
        (with_cell("1e999"), "row 3, column 'größe'"),
        (with_cell("x", column=0), "row 3, column 'a'"),
        (
            with_cell(""),
            "row 3, column 'größe': the value is missing; fill it in, or pass --impute",
        ),
        (with_cell('"1,5"'), "row 3, column 'größe'"),
        (with_cell("1,2"), "row 3, column 5: the row has 5 cells"),
        (CSV[:-20], "row 31, column"),
        (
            with_cell("oops", row=2).split("\n", 1)[1],
            "row 1, column 2: 'oops' could be a name or data",
        ),
        ("2019,2020,2021,2022\n" + "\n".join(LINES[1:]), "--header or --no-header"),
        (
            "a;b\n1,234;2\n5,678;3\n1,111;9\n",
            "row 2, column 'a': '1,234' could have a decimal mark",
        ),
        (CSV.encode() + b"\xff", "row 32 is not UTF-8"),
        ("", "no numbers"),
        ("\n".join(LINES[:2]), "needs 2 samples"),
        (gzip.compress(CSV.encode())[:-20], "truncated"),
        (FRAME.to_parquet()[:-20], "Parquet"),
        (WITHOUT_NAMES["data.npy"][:-20], "EOF"),
        (saved(lambda stream: np.save(stream, np.array([[1, 2], [3, np.nan]]))), "row 2, column 2"),
        (b"PK\x03\x04", "save the table as CSV"),
    ],
    ids=lambda value: (
        value if len(value) < 70 and isinstance(value, str) and "\n" not in value else ""
    ),
)
def test_a_bad_file_gets_one_line_and_spares_the_output(command, tmp_path, content, message):
    (target := tmp_path / "edges.csv").write_text("old")
    status, output, errors = command(content, "-o", target)
    assert (status, output, target.read_text()) == (1, "", "old")
    assert message in errors.splitlines()[-1] and errors.count("error") == 1


def test_bad_arguments(command, tmp_path):
    for flags, message in [
        (["-o", tmp_path / "data.csv"], "must be different files"),
        (["-o", tmp_path / "no" / "edges.csv"], "folder that exists"),
        (["-o", tmp_path / "edges.ods"], "cannot write .ods"),
        (["--plot", tmp_path / "graph.bmp"], "must end in"),
        (["--columns", "größ"], "no variable 'größ'; there are 'größe'"),
        (["--device", "cuda:99"], "not available"),
        (["--lam=-1"], "must not be negative"),
    ]:
        status, _, errors = command(CSV, *flags)
        assert status == 1 and message in errors


def test_outputs(command, tmp_path):
    names = ["=1+1", "$b$", "<c>", "-d"]
    content = FRAME.set_axis(names, axis=1).to_csv(index=False)
    for name in ("edges.csv", "edges.graphml", "graph.npz"):
        assert command(content, "-o", tmp_path / name, "--plot", tmp_path / "graph.png")[:2] == (
            0,
            "",
        )
    edges = pd.read_csv(tmp_path / "edges.csv")
    assert {*edges.source, *edges.target} == {"'=1+1", "$b$", "<c>", "'-d"}
    assert (
        list(networkx.read_graphml(tmp_path / "edges.graphml"))
        == ct.load(tmp_path / "graph.npz").names
        == names
    )
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_a_late_failure_spares_both_outputs(command, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(outputs, "_edges", fail)
    targets = tmp_path / "edges.csv", tmp_path / "graph.png"
    for target in targets:
        target.write_text("old")
    assert command(CSV, "-o", targets[0], "--plot", targets[1])[0] == 1
    assert [target.read_text() for target in targets] == ["old", "old"]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_a_real_process_reads_a_pipe_and_chooses_lam():
    done = subprocess.run(
        [sys.executable, "-m", "concord_torch", "fit", "-"],
        input=CSV.encode(),
        capture_output=True,
        check=True,
    )
    assert done.stdout.startswith(b"source,target,partial_correlation\n")
    assert b"(chosen)" in done.stderr


def test_info(capsys):
    assert main(["info"]) == 0
    assert "CPU kernels    compiled" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["fit", "--help"], 0), (["fit", "x", "--loss", "no"], 2), (["--no"], 2)],
)
def test_help_and_wrong_flags_do_not_wait_for_torch(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "concord_torch", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "argparse" in imported
    assert not imported & {"torch", "numpy", "scipy"}


def test_awkward_names_and_text_cells_survive_the_outputs(tmp_path):
    names = ["a\rb", "c\x01", 'd"\n', "e\tf"]
    graph = ct.fit(FRAME.set_axis(names, axis=1), 0.01)
    for name, delimiter in ("edges.csv", ","), ("edges.tsv", "\t"):
        outputs.write(graph, tmp_path / name, None)
        edges = pd.read_csv(tmp_path / name, sep=delimiter)
        pd.testing.assert_frame_equal(edges, graph.to_pandas(), atol=1e-5)
    with pytest.warns(ct.ConcordWarning, match="control characters"):
        outputs.write(graph, tmp_path / "edges.graphml", None)
    assert list(networkx.read_graphml(tmp_path / "edges.graphml")) == [
        names[0],
        r"c\x01",
        *names[2:],
    ]
    row = ("=a", 1234567, -0.123456789, "gained", None)
    assert (
        outputs._delimited("vwxyz", [row], ".csv") == b"v,w,x,y,z\n'=a,1234567,-0.123457,gained,\n"
    )


def test_the_table_of_nodes(tmp_path):
    graph, path = ct.fit(FRAME, 0.1), tmp_path / "nodes.tsv"
    outputs.check([], None, None, path)
    outputs.write(graph, tmp_path / "edges.csv", None, path)
    written = pd.read_csv(path, sep="\t", index_col="node")
    pd.testing.assert_frame_equal(
        written, graph.nodes(), atol=1e-5, check_names=False, check_dtype=False
    )
    for output, nodes in (path, path), (None, tmp_path / "nodes.graphml"):
        with pytest.raises(ValueError, match="different files|cannot write the nodes"):
            outputs.check([], output, None, nodes)
