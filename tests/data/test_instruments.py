"""Tables from instruments and surveys: each is read rightly, or stops with advice that works."""

import re
import shlex
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets

import concord_torch as ct
from concord_torch._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
N = 40
RNG = np.random.default_rng(0)
REAL = pd.DataFrame(RNG.normal(size=(N, 6)).round(2), columns=[f"m{k}" for k in range(1, 7)])
NAMED = REAL.set_axis(["urea", "serine", "lactate", "glycine", "citrate", "valine"], axis=1)
ITEMS = pd.DataFrame(RNG.integers(1, 5, (N, 5)), columns=[f"item_{k}" for k in range(1, 6)])
LEVELS = ["None", "A little", "Some", "A lot"]
WORDS = ITEMS.map(lambda k: LEVELS[k - 1])
METADATA = {"Progress": RNG.integers(60, 101, N), "Duration (s)": RNG.integers(90, 900, N)}
AGE = RNG.integers(18, 80, N)


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False, **options)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def assert_is(table, frame):
    assert table.names == list(frame)
    np.testing.assert_array_equal(table.values, frame)


def blocks(form, **measures):
    columns = {
        form.format(measure=measure, sample=sample): make(N)
        for measure, make in measures.items()
        for sample in ("liver", "lung", "heart", "brain")
    }
    return pd.DataFrame({"gene": [f"g{k}" for k in range(N)]} | columns)


def counts(n):
    return RNG.poisson(200, n)


def signal(n):
    return RNG.lognormal(5, 1, n).round(1)


ROWS = "--variables-in-rows"
UNCLEAR = {
    "a code": (REAL.mask(REAL > 1.5, -999.9), "", "-999.9 .* lies far", (N, 6), (N, 6)),
    "counts and rates": (
        blocks("{sample}.{measure}", raw=counts, tpm=signal),
        ROWS,
        r"'\*.raw' \(4\), '\*.tpm' \(4\)",
        (4, N),
        (8, N),
    ),
    "like measures": (
        blocks("{measure} {sample}", Intensity=signal, iBAQ=signal),
        ROWS,
        "2 blocks",
        (4, N),
        (8, N),
    ),
    "unknown measures": (
        blocks("{measure}_{sample}", u=signal, v=RNG.random),
        ROWS,
        "2 blocks",
        (4, N),
        (8, N),
    ),
    "prices and volumes": (
        blocks("{measure} {sample}", Close=signal, Volume=counts),
        "",
        "2 blocks",
        (N, 4),
        (N, 8),
    ),
    "questions": (ITEMS.assign(age=AGE), "", r"5 questions .*\('age'\)", (N, 5), (N, 6)),
    "questions with names": (
        ITEMS.set_axis(list("abcde"), axis=1).assign(weight=REAL.m1),
        "",
        r"5 questions .*\('weight'\)",
        (N, 5),
        (N, 6),
    ),
    "uneven blocks": (
        blocks("{measure} {sample}", Intensity=signal, iBAQ=signal).iloc[:, :-1],
        ROWS,
        "2 blocks",
        (3, N),
        (7, N),
    ),
    "an order": (NAMED.assign(Order=RNG.permutation(N)), "", r"\('Order'\)", (N, 6), (N, 7)),
    "sliders": (REAL.assign(**METADATA), "", "'Progress', 'Duration", (N, 6), (N, 8)),
    "a named design": (NAMED.assign(Group=AGE % 3), "", r"\('Group'\)", (N, 6), (N, 7)),
    "a sorted design": (REAL.assign(diet=np.arange(N) // 10), "", "'diet'", (N, 6), (N, 7)),
    "two factors": (REAL.assign(sex=AGE % 2, diet=AGE % 3), "", "'sex', 'diet'", (N, 6), (N, 8)),
}


@pytest.mark.parametrize("kind", UNCLEAR)
def test_it_stops_and_either_advice_works(file, capsys, kind):
    frame, flags, message, *shapes = UNCLEAR[kind]
    command = ["fit", str(file(frame)), "--lam", "0.9", *flags.split()]
    assert main(command) == 1
    assert re.search(message, error := capsys.readouterr().err.splitlines()[-1])
    ways = re.findall(r"--[\w-]+ (?:'[^']*'|[-\w.]+)(?: --impute)?", error)
    for way, (n, p) in zip(ways, shapes, strict=True):
        assert main(command + shlex.split(way)) == 0
        assert f"{n} samples, {p} variables" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["iris", "wine", "breast_cancer", "diabetes", "linnerud", "digits"]
)
def test_mixed_measurements_read_without_a_note(file, name):
    load = getattr(sklearn.datasets, f"load_{name}")
    for options in [{}, {"scaled": False}][: 1 + (name == "diabetes")]:
        frame = load(as_frame=True, **options).frame
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_is(ct.read_table(file(frame)), frame)


def test_a_few_binary_or_text_columns_need_no_flag(file):
    frame = REAL.assign(smoker=AGE % 2, tall=AGE // 50)
    assert_is(ct.read_table(file(frame)), frame)
    categories = {f"kind{k}": [f"{k}{'ab'[age % 2]}x{k}" for age in AGE] for k in range(4)}
    assert_is(ct.read_table(file(NAMED.iloc[:, :3].assign(**categories))), NAMED.iloc[:, :3])


def test_conditions_are_not_blocks_of_measures(file):
    frame = blocks("Intensity {measure}_{sample}", control=signal, treated=lambda n: 4 * signal(n))
    assert ct.read_table(file(frame), variables_in_rows=True).shape == (8, N)


def test_design_and_metadata_become_annotations(file):
    extra = {"subject": AGE % 7, "Batch": np.arange(N) // 10, "site_id": AGE % 4}
    for frame in NAMED.assign(**extra), pd.DataFrame(extra).join(NAMED):
        table = ct.read_table(file(frame))
        assert_is(table, NAMED)
        assert table.annotations == {name: own.tolist() for name, own in extra.items()}
    by_row = frame.drop(columns="site_id").rename(index="s{}".format).T.reset_index()
    table = ct.read_table(file(by_row), variables_in_rows=True)
    assert_is(table, NAMED)
    assert table.annotations["Batch"] == extra["Batch"].tolist()
    assert "Batch" in ct.read_table(file(frame), keep="Batch").names
    table = ct.read_table(file(ITEMS.assign(**METADATA)))
    assert_is(table, ITEMS)
    assert list(table.annotations) == list(METADATA)


def test_patterns(file):
    frame = REAL.rename(columns={"m5": "m[12]", "m6": "z"}).assign(memo="x")
    path = file(frame)
    assert ct.read_table(path, columns=["z", "m?"], exclude="*3").names == ["z", "m1", "m2", "m4"]
    assert ct.read_table(path, columns="m[12]").names == ["m[12]"]
    table = ct.read_table(path, exclude=["m[1-3]", "m[12]"])
    assert table.names == ["m4", "z"] and table.annotations["m[12]"] == REAL.m5.tolist()
    with pytest.raises(ValueError, match=r"no variable that matches 'Q\*'"):
        ct.read_table(path, columns="Q*")
    path = file(blocks("{measure}_{sample}", g=signal))
    table = ct.read_table(path, variables_in_rows=True, columns=["g1?", "*_l*"], exclude="g1[5-9]")
    assert (table.names, table.row_names) == ([f"g1{k}" for k in range(5)], ["g_liver", "g_lung"])
    with pytest.raises(ValueError, match="matches both"):
        ct.read_table(path, variables_in_rows=True, exclude="g*[1r]")


def test_declared_missing_values(file):
    holed = REAL.mask(REAL > 1).assign(m6=np.nan)
    cells = holed.fillna({"m2": -99, "m3": 9, "m4": 9, "m5": 9, "m6": -99})
    cells["m1"] = holed.m1.astype(str).replace("nan", "n.d.")
    path = file(pd.DataFrame({"nr": range(1, N + 1)}).join(cells))
    table = ct.read_table(path, na_values=[-99, 9, "N.D."])
    assert_is(table, holed.drop(columns="m6"))
    assert table.row_names == list(range(1, N + 1))
    with pytest.raises(ValueError, match=r"pass na_values=\[9, 'n.d.', -99\], impute=True"):
        ct.read_table(path, na_values=[9, "n.d."])
    assert main(["fit", str(path), "--lam", "1", "--na-values", "-99,9,n.d.", "--impute"]) == 0


def test_a_code_that_is_real_is_kept_without_a_warning(file):
    frame = REAL.mask(REAL > 1.5, 9999)
    table = ct.read_table(file(frame), na_values=[])
    assert_is(table, frame)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        ct.fit(table, 0.5)
    assert not any("code" in str(note.message) for note in notes)


@pytest.mark.parametrize("scale", [np.asarray, np.log2])
def test_zeros_and_flagged_rows_get_notes(file, scale):
    frame = blocks(
        "{measure} {sample}", LFQ=lambda n: scale(1e5 * signal(n)) * (RNG.random(n) > 0.1)
    )
    frame = frame.assign(Reverse=["+", "+", *[""] * (N - 2)])
    frame.loc[:1, "gene"] = ["REV_a", "REV_b"]
    with pytest.warns(ct.ConcordWarning) as notes:
        ct.read_table(file(frame), variables_in_rows=True)
    said = " ".join(str(note.message) for note in notes)
    assert "zeros lie far below" in said and "exclude=['REV_*']" in said


@pytest.mark.parametrize("others", [{}, METADATA, {"when": "today", "age": AGE}])
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_answers_in_words(tmp_path, others, suffix):
    path, frame = tmp_path / f"survey.{suffix}", WORDS.assign(**others)
    getattr(frame, "to_" + suffix.replace("xlsx", "excel"))(path, index=False)
    with pytest.raises(ValueError, match="'A little', 'A lot', 'None', 'Some'.*levels="):
        ct.read_table(path)
    columns = "item*" if "age" in others else None
    assert_is(ct.read_table(path, levels=map(str.upper, LEVELS), columns=columns), ITEMS)


def test_an_answer_outside_the_levels(file):
    frame = WORDS.copy()
    frame.iloc[3, 1] = "Unsure"
    with pytest.raises(ValueError, match="row 5, column 'item_2': 'Unsure'.*na_values= or levels="):
        ct.read_table(file(frame), levels=LEVELS)
    table = ct.read_table(file(frame), levels=LEVELS, na_values="Unsure")
    assert_is(table, ITEMS.mask(frame == "Unsure"))
    with pytest.raises(ValueError, match="no column mostly holds"):
        ct.read_table(file(REAL), levels=LEVELS)


def test_the_remainder_is_not_fitted_when_most_columns_are_text(file):
    frame = REAL.abs().astype({f"m{k}": str for k in range(1, 5)})
    frame.iloc[:, :4] += " mg"
    with pytest.raises(ValueError, match="most of its columns .* hold text, such as '.* mg'"):
        ct.read_table(file(frame))
    assert ct.read_table(file(frame), columns=["m5", "m6"]).shape == (N, 2)


def test_typed_cells_stay_typed(tmp_path):
    frame = (REAL.abs() + 1.001).round(3)
    written = frame.astype(object)
    written.iloc[4, 1], frame.iloc[4, 1] = "2,5", 2.5
    written.to_excel(tmp_path / "book.xlsx", index=False)
    assert_is(ct.read_table(tmp_path / "book.xlsx"), frame)
    assert_is(ct.read_table(tmp_path / "book.xlsx", decimal=","), frame)
    written.to_csv(tmp_path / "book.tsv", index=False, sep="\t")
    with pytest.raises(ValueError, match="decimal mark or a thousands separator"):
        ct.read_table(tmp_path / "book.tsv")
    grade = pd.Categorical(WORDS.item_1, LEVELS, ordered=True)
    typed = REAL.assign(
        m1=[Decimal(str(x)) for x in REAL.m1], m6=grade, tube=AGE + 100 * REAL.index
    )
    typed.set_index("tube", drop=False).to_parquet(tmp_path / "typed.parquet")
    assert_is(ct.read_table(tmp_path / "typed.parquet"), REAL.assign(m6=ITEMS.item_1))
    assert ct.read_table(tmp_path / "typed.parquet", exclude="m6").annotations["m6"] == list(grade)


@pytest.mark.parametrize(
    ("positive", "negative"),
    [("{}", "({})"), ("${}", "$({})"), ("£{}", "-£{}"), ("{}%", "({}%)"), ("{} €", "-{} €")],
)
def test_accounting_numbers(file, positive, negative):
    frame = (3000 * REAL).round(2)
    frame.iloc[0] = -frame.iloc[0].abs()
    text = frame.map(lambda x: (negative if x < 0 else positive).format(f"{abs(x):,.2f}"))
    assert_is(ct.read_table(file(text)), frame)


@pytest.mark.parametrize("form", ["({})", "{}%"])
def test_names_that_look_like_accounting_numbers(file, form):
    frame = REAL.set_axis([form.format(k) for k in range(1, 7)], axis=1)
    assert_is(ct.read_table(file(frame)), frame)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_short_rows(file, share, is_labelled):
    frame = REAL.copy()
    frame.loc[np.arange(N) < share * N, "m6"] = frame.loc[[3, N - 1], ["m5", "m6"]] = np.nan
    labelled = frame.set_axis(pd.Index([f"s{k}" for k in range(N)], name="sample"))
    path = file(re.sub(r"\t+\n", "\n", labelled.to_csv(sep="\t", index=is_labelled)))
    with pytest.raises(ValueError, match="row 2, column 'm6'.*impute=True"):
        ct.read_table(path)
    assert_is(ct.read_table(path, impute=True), frame)


@pytest.mark.parametrize(
    ("between", "sep"), [("\n{}\n", ","), ("{}\n", "\t"), ("\n\n{}\n\n", ";"), ("\n{}\n", " ")]
)
def test_stacked_tables(file, between, sep):
    tables = {"Daily": REAL, "Means of each week": NAMED.iloc[:8, :4], "Monthly": REAL[:3]}
    parts = [between.format(k) + table.to_csv(index=False, sep=sep) for k, table in tables.items()]
    path = file("".join(parts) + "\nAll rights reserved\n")
    with pytest.raises(
        ValueError, match="1. 'Daily', 2. 'Means of each week', 3. 'Monthly'.*sheet="
    ):
        ct.read_table(path)
    for number, (title, table) in enumerate(tables.items(), 1):
        assert_is(ct.read_table(path, sheet=title), table)
        assert_is(ct.read_table(path, sheet=number), table)


def test_stacked_tables_on_a_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        REAL.to_excel(book, sheet_name="runs", index=False)
        NAMED.to_excel(book, sheet_name="runs", index=False, startrow=N + 3)
    with pytest.raises(ValueError, match='2 tables.*sheet="runs/1"'):
        ct.read_table(path)
    assert_is(ct.read_table(path, sheet="runs/2"), NAMED)


@pytest.mark.parametrize("settings", ["gain,offset\n1,2\n3,4\n\n", "Run\nx,1,2\ny,3,4\n\n"])
def test_a_small_table_of_settings_is_no_second_table(file, settings):
    assert_is(ct.read_table(file(settings + REAL.to_csv(index=False))), REAL)


@pytest.mark.parametrize(("cell", "cause"), [("-99.90", "values touch"), ("      ", "is blank")])
def test_fixed_widths(file, cell, cause):
    lines = ["".join(f"{name:>6}" for name in REAL)]
    lines += ["".join(f"{x:6.2f}" for x in row) for row in REAL.to_numpy()]
    assert_is(ct.read_table(file("\n".join(lines))), REAL)
    lines[7] = lines[7][:12] + cell + lines[7][18:]
    with pytest.raises(ValueError, match=f"fixed widths, and in row 8 .*{cause}"):
        ct.read_table(file("\n".join(lines)), impute=True)


@pytest.mark.parametrize("names", [[7157, 4609, 1956, 3845, 673], [400.5, 402.5, 404.5, 410, 420]])
def test_labels_that_are_all_numbers(file, names):
    frame = (10 * ITEMS).set_axis(map(str, names), axis=1).set_axis(RNG.permutation(N) + 500)
    table = ct.read_table(file(frame.to_csv()))
    assert_is(table, frame)
    assert table.row_names == list(frame.index)
    holed = REAL.set_axis(range(6), axis=1)
    holed.iloc[0, 0] = np.nan
    assert_is(ct.read_table(file(holed, header=False), impute=True), holed)
