"""Rows that describe the columns, above and below the samples."""

import warnings

import numpy as np
import pandas as pd
import pytest

import concord_torch as ct
from concord_torch._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
N, NAMES = 24, ["a", "b", "c", "d"]
VALUES = np.random.default_rng(0).normal(10, 2, (N, 4)).round(2)
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
DAYS, SAMPLES = list(MONTHS.strftime("%Y-%m-%d")), [f"s{k}" for k in range(N)]
HEADER, LIMITS = "label,a,b,c,d\n", "LOD,1.1,0.5,2.2,0.9\nMissing freq.,0%,2%,0%,14%\n"


@pytest.fixture
def file(tmp_path):
    def write(top, labels, bottom=""):
        body = pd.DataFrame(VALUES, labels).to_csv(header=False)
        (tmp_path / "data.csv").write_text(top + body + bottom)
        return tmp_path / "data.csv"

    return write


def assert_is_whole(table):
    assert table.names == NAMES
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.strftime(form) for form in ("%m/%d/%Y", "%Y-%m", "%b-%y", "%Y%m%dT0000")),
        pd.period_range("2001", periods=N, freq="Q"),
        range(1990, 1990 + N),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_rows_with_words_for_labels_are_no_part_of_a_series(file, labels):
    top = "date,a,b,c,d\nfactors,9,11,10,10\nTransform:,5,5,2,1\n"
    with pytest.warns(ct.ConcordWarning, match=r"2 \('factors'\), 3 .*28 \('Weight'\).*keep_rows"):
        assert_is_whole(ct.read_table(file(top, labels, "Weight,9,10,11,12\n")))


def test_a_typed_file_has_such_rows_too(file, tmp_path):
    frame = pd.read_csv(file(HEADER + "Latitude,47.1,46.2,45.9,47.7\n", DAYS))
    frame.to_parquet(tmp_path / "data.parquet")
    assert_is_whole(ct.read_table(tmp_path / "data.parquet"))


def test_a_footer_below_an_empty_line_is_set_aside(file):
    assert_is_whole(ct.read_table(file(HEADER, SAMPLES, "\n" + LIMITS + "Method,x,x,x,x\n")))
    table = ct.read_table(file(HEADER, [*SAMPLES[1:], "Control"], "\n" + LIMITS))
    assert table.row_names[-1] == "Control"


@pytest.mark.parametrize(
    ("labels", "gap"),
    [(SAMPLES, ""), (range(N), ""), ([chr(97 + k) * 3 for k in range(N)], "\n")],
)
def test_a_less_clear_footer_stops_the_reader(file, labels, gap):
    path = file(HEADER, labels, gap + LIMITS)
    with pytest.raises(ValueError, match=r"exclude_rows=\['LOD', 'Missing freq.'\] or keep_rows"):
        ct.read_table(path)
    assert_is_whole(ct.read_table(path, exclude_rows=["LOD", "Miss*"]))
    assert ct.read_table(path, keep_rows="*", labels=1).shape == (N + 2, 4)


def test_samples_with_unusual_labels_are_kept(file):
    with pytest.warns(ct.ConcordWarning, match=r"25 \('Control'\) is .* kept"):
        assert_is_whole(ct.read_table(file(HEADER, [*SAMPLES[1:], "Control"])))
    for labels in [*DAYS[1:], "2003 (provisional)"], ["", *DAYS[1:]], ["x"] * 20 + ["y"] * 4:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*unlike")
            assert_is_whole(ct.read_table(file(HEADER, labels)))
    assert_is_whole(ct.read_table(file(HEADER, [*DAYS[1:], "Today"]), keep_rows="Today"))
    assert_is_whole(ct.read_table(file(HEADER, [*SAMPLES[1:], "Mean"]), keep_rows="Mean"))


def test_rows_are_left_out_by_label(file, capsys):
    path = file(HEADER, SAMPLES, "Total,1,2,3,4\n")
    assert main(["fit", str(path), "--lam", "0.9", "--exclude-rows", "s1?,s0,Total"]) == 0
    assert "13 samples, 4 variables" in capsys.readouterr().err
    for label, message in ("s99", "no row has the label 's99'"), ("*", "leaves no rows"):
        with pytest.raises(ValueError, match=message):
            ct.read_table(path, exclude_rows=label)


def test_a_header_of_words_and_numbers_gets_advice_that_works(file):
    path = file(HEADER + "Dilution,1,1,10,10\n" + HEADER, SAMPLES)
    with pytest.raises(ValueError, match=r"skip_rows=2;.*exclude_rows=\['Dilution', 'label'\]"):
        ct.read_table(path)
    assert_is_whole(ct.read_table(path, skip_rows=2))
    assert_is_whole(ct.read_table(path, exclude_rows=["Dilution", "label"]))


BLOCKS = {
    "names first": HEADER
    + "Unit:,%,%,%,%\nMultiplier:,1,1,1,1\nCurrency:,NA,NA,NA,NA\nId,w,x,y,z\n",
    "names last": "place,B,B,B,B\nlat,47.5,47.5,47.5,47.5\nasl,279,279,279,279\nof,t,u,u,v\n"
    + HEADER,
    "numbers first": "Elevation,300,512,1200,80\nLatitude,47.1,46.2,45.9,47.7\n" + HEADER,
    "mixed codes": "Start,2001-01-01\n" + HEADER + "Code,902288,912345,13456X,923401\nIn,$,$,$,$\n",
    "a row for the dates": HEADER + "Decimals,2,2,2,2\nDate,,,,\n",
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_header_reaches_down_to_the_first_date(file, kind):
    table = ct.read_table(file(BLOCKS[kind], DAYS))
    assert_is_whole(table)
    assert table.row_names == DAYS


@pytest.mark.parametrize("below", ["unit,mm,mm,mm,mm\n", "lat,1.5,2.5,1.5,3\nunit,mm,mm,mm,mm\n"])
def test_numbers_may_name_the_columns_of_such_a_header(file, below):
    table = ct.read_table(file("ID,101,205,307,422\n" + below, DAYS))
    assert (table.names, table.row_names) == (["101", "205", "307", "422"], DAYS)


@pytest.mark.parametrize("size", [f"{N},4,setosa,versicolor,virginica", f"{N},4,x", f"{N},5"])
def test_a_line_that_gives_the_size_is_no_header(file, size):
    table = ct.read_table(file(size + "\n", VALUES[:, 0]))
    assert (table.shape, table.names) == ((N, 5), [0, 1, 2, 3, 4])


def test_a_table_that_declares_more_than_it_has(file):
    top = "!series_matrix_table_begin\n" + HEADER
    assert_is_whole(ct.read_table(file(top, SAMPLES, "!series_matrix_table_end\n")))
    with pytest.raises(ValueError, match="truncated: row 1 .* 'series_matrix_table_end'"):
        ct.read_table(file(top, SAMPLES))
    with pytest.warns(ct.ConcordWarning, match=f"declares 99 rows and has {N}"):
        ct.read_table(file("#1.2\n99,3\n" + HEADER, SAMPLES))
