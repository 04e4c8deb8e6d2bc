"""Columns that place or group the rows, and look like variables."""

import numpy as np
import pandas as pd
import pytest

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
N, NAMES = 36, ["a", "b", "c", "d"]
RNG, ROWS = np.random.default_rng(0), np.arange(N)
DATA = pd.DataFrame(RNG.integers(0, 200, (N, 4)), columns=NAMES)
DAYS = pd.date_range("2001-01-20", periods=N + 1)
COMPACT, ISO = (np.array(DAYS.strftime(form)) for form in ("%Y%m%d", "%Y-%m-%d"))


@pytest.fixture
def file(tmp_path):
    def write(*parts):
        frame = pd.concat([pd.DataFrame(part) for part in parts], axis=1)
        frame.to_csv(tmp_path / "data.csv", index=False)
        return tmp_path / "data.csv"

    return write


KEYS = {
    "one station": {"where": 260, "when": COMPACT[ROWS]},
    "hours": {"where": 260 + ROWS // 18, "when": COMPACT[ROWS % 18 // 3], "HH": ROWS % 3},
    "dates with hours": {"MESS_DATUM": [f"20010120{k % 24:02}" for k in ROWS]},
    "securities": {"PERMNO": 10001 + 7 * (ROWS // 12), "date": COMPACT[ROWS % 12]},
    "securities by date": {"date": ISO[ROWS // 3], "PERMNO": 10001 + 7 * (ROWS % 3)},
    "intervals": {"START": COMPACT[ROWS] + "0000", "END": COMPACT[ROWS] + "0030"},
    "months": {"when": pd.period_range("2001", periods=N, freq="M").strftime("%Y%m")},
}


@pytest.mark.parametrize("kind", KEYS)
def test_dates_and_their_keys_are_annotations(file, kind):
    path, last = file(KEYS[kind], DATA), list(KEYS[kind])[-1]
    table = ct.read_table(path)
    assert (table.names, set(table.annotations)) == (NAMES, set(KEYS[kind]))
    np.testing.assert_array_equal(table.values, DATA)
    assert ct.read_table(path, keep=last).names == [last, *NAMES]


@pytest.mark.parametrize(
    "columns",
    [
        {"date": ISO[ROWS // 3], "count": RNG.integers(0, 15, N)},
        {"stage": ROWS // 12, "date": ISO[ROWS]},
        {"date": ISO[ROWS], "volume": RNG.integers(19_000_000, 21_000_000, N)},
        {"date": ISO[ROWS], "price": RNG.integers(170, 210, N) * 1000},
    ],
    ids=" ".join,
)
def test_integers_beside_dates_are_variables(file, columns):
    names = [name for name in columns if name != "date"]
    assert ct.read_table(file(columns, DATA)).names == [*names, *NAMES]


def test_series_with_dates_of_their_own(file):
    def series(days):
        return file({"Date": ISO[ROWS]}, DATA.a, {"Date": days}, DATA.b)

    assert ct.read_table(series(ISO[ROWS])).shape == (N, 2)
    path = series(ISO[ROWS + (ROWS > 9)])
    with pytest.raises(ValueError, match="row 12 has '2001-01-30' in column 1 and '2001-01-31'"):
        ct.read_table(path)
    assert ct.read_table(path, keep_rows="*").shape == (N, 2)
    stays = {"discharged": (DAYS[:N] + pd.to_timedelta(RNG.integers(0, 90, N), "D")).date}
    assert ct.read_table(file({"admitted": ISO[ROWS]}, DATA.a, stays, DATA.b)).shape == (N, 2)


@pytest.mark.parametrize(("name", "others"), [("Assay", ["ratio"]), ("what", [])])
def test_a_long_table_stops_the_reader(file, name, others):
    long = DATA.assign(sample=[f"s{k}" for k in ROWS]).melt("sample", var_name=name)
    long = long.assign(limit=long[name].map(ord), **dict.fromkeys(others, long.value / 7))
    with pytest.raises(ValueError, match=f"long table, with a row for each 'sample' and '{name}'"):
        ct.read_table(file(long))
    assert ct.read_table(file(long), columns="*").shape == (4 * N, 2 + len(others))


def test_a_panel_is_no_long_table(file):
    panel = {"firm": [f"f{k // 4}" for k in ROWS], "quarter": [f"q{k % 4}" for k in ROWS]}
    assert ct.read_table(file(panel, DATA)).names == NAMES
