"""Files that could be misread in silence: each is read rightly, gets a note, or stops."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
N = 30
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    RNG.normal(10, 2, (N, 4)).round(2), [f"s{k}" for k in range(N)], ["a", "b", "c", "d"]
).rename_axis("id")
ANSWERS = pd.DataFrame({f"Q{k}": RNG.permutation(N) % 5 + 1 for k in range(1, 5)})
AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
LIKE = ["Hate", "Dislike", "Neutral", "Like", "Love"]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return write


def row(label, values):
    return ",".join([label, *(f"{value:.2f}" for value in values)]) + "\n"


def notes(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ct.read_table(path, **options)
    return " ".join(str(one.message) for one in caught)


def in_words(*scales):
    return ANSWERS.apply(lambda own: [scales[own.name > "Q2"][k - 1] for k in own])


@pytest.mark.parametrize(
    "summaries",
    [
        {"Mean": DATA.mean(), "SD": DATA.std(), "Skewness": DATA.skew()},
        {"n": DATA.count(), "Median": DATA.median()},
        {"Total (all sites)": DATA.sum().round(), "% of total": [25] * 4},
        {"All": DATA.sum()},
        {"": DATA.sum()},
        {"Mittelwert": DATA.mean(), "Streuung": DATA.std()},
    ],
    ids=lambda summaries: ", ".join(summaries),
)
def test_last_rows_that_summarise_are_set_aside(file, summaries):
    path = file(DATA.to_csv() + "".join(row(*one) for one in summaries.items()))
    table = ct.read_table(path)
    np.testing.assert_array_equal(table.values, DATA)
    assert table.row_names == list(DATA.index)
    assert str(N + 2) in notes(path)


def test_a_leading_total_and_the_totals_of_groups_are_set_aside(file):
    text = "id,a,b,c,d\n" + row("World", DATA.sum())
    np.testing.assert_array_equal(
        ct.read_table(file(text + DATA.to_csv(header=False))).values, DATA
    )
    groups = {"Subtotal": DATA[:10], "North total": DATA[10:20], "Mean of south": DATA[20:]}
    text = "id,a,b,c,d\n" + "".join(
        own.to_csv(header=False) + row(label, own.mean() if "Mean" in label else own.sum())
        for label, own in groups.items()
    )
    np.testing.assert_array_equal(ct.read_table(file(text)).values, DATA)


@pytest.mark.parametrize("label", ["SD", "ALL", "Max", "Total Energies", ""])
def test_a_sample_with_a_label_like_a_summary_is_kept(file, label):
    assert ct.read_table(file(DATA.to_csv() + row(label, [9, 11, 10.5, 8]))).shape[0] == N + 1


def test_an_answer_that_equals_the_rounded_means_is_kept(file):
    assert ct.read_table(file(ANSWERS.to_csv(index=False) + "3,3,3,3\n")).shape[0] == N + 1


def test_stray_quotes_do_not_swallow_rows(file):
    lines = [f"{a},{b},ok" for a, b in DATA[["a", "b"]].to_numpy()]
    lines[3] = '1.5,2.5,"two lines,\nwith 1, 2, 3"'
    assert ct.read_table(file("\n".join(["a,b,note", *lines]))).shape[0] == N
    lines[9] = lines[14] = '1.5,2.5,"'
    with pytest.raises(ValueError, match="opens in row 12 and closes in row 17"):
        ct.read_table(file("\n".join(["a,b,note", *lines])))


@pytest.mark.parametrize("other", [LIKE, ["Strongly disagree", "B", "C", "D", "E"]])
def test_scales_may_share_a_word(file, other):
    path = file(in_words(AGREE, other).to_csv(index=False))
    table = ct.read_table(path, levels=AGREE + other)
    np.testing.assert_array_equal(table.values, ANSWERS + np.array([0, 0, 5, 5]))
    assert not notes(path, levels=AGREE + other)
    assert "list each scale in full" in notes(path, levels=dict.fromkeys(AGREE + other))


@pytest.mark.parametrize("suffix", ["sav", "dta", "parquet"])
def test_a_labelled_refusal_gets_a_note_whose_advice_works(tmp_path, suffix):
    path, labels = tmp_path / f"data.{suffix}", dict(enumerate([*"ABCD", "Don't know"], 1))
    if suffix == "sav":
        write = pytest.importorskip("pyreadstat").write_sav
        write(ANSWERS, path, variable_value_labels={"Q1": labels})
    elif suffix == "dta":
        ANSWERS.to_stata(path, write_index=False, value_labels={"Q1": labels})
    else:
        ordered = pd.Categorical(ANSWERS.Q1.map(labels), list(labels.values()), ordered=True)
        ANSWERS.assign(Q1=ordered).to_parquet(path)
    assert """in 'Q1'. If they are missing values, pass na_values=["Don't know"]""" in notes(path)
    table = ct.read_table(path, na_values=["Don't know"])
    np.testing.assert_array_equal(table.values, ANSWERS.replace({"Q1": {5: np.nan}}))


def test_a_code_that_is_an_ordinary_value_elsewhere_gets_a_note(file):
    path = file(ANSWERS.replace(5, 77).assign(age=RNG.permutation(N) + 60).to_csv(index=False))
    assert "missing in column 'age', where" in notes(path, na_values=[77], columns="*")
    assert not notes(path, na_values=[77], columns="Q*")


def test_percents_beside_plain_numbers_get_a_note(file):
    percents = DATA.assign(a=DATA.a.map("{}%".format))
    assert "percent" not in notes(file(percents.to_csv()))
    assert "column 'a' have a percent" in notes(file(percents.to_csv() + "s99,0.1,9,9,9\n"))


@pytest.mark.parametrize(
    "text",
    [
        "id,a,b,c,d\nA,<0.5,<0.5,< 0.5,3.1\n" + DATA.to_csv(header=False),
        DATA.assign(a=["<0.5"] * 20 + list(DATA.a[20:])).to_csv(index=False),
    ],
    ids=["first row", "first column"],
)
def test_censored_values_are_neither_names_nor_labels(file, text):
    with pytest.raises(ValueError, match="row 2, column 'a': '<0.5' is not a finite number"):
        ct.read_table(file(text))


def test_bounds_may_name_columns(file):
    names = ["<18", "<40", "<65", ">65"]
    assert ct.read_table(file(DATA.set_axis(names, axis=1).to_csv())).names == names


def test_a_sample_is_not_taken_for_a_header_that_does_not_fit(file):
    path = file("Site Air Temp Rel Hum Wind Rain\n" + DATA.to_csv(sep=" ", header=False))
    with pytest.raises(ValueError, match="row 1 has 7 names"):
        ct.read_table(path, header=True)


def test_a_scale_with_words_only_at_its_ends_is_one_table(file):
    scale = ["1 - Not at all", "2", "3", "4", "5 - Very"]
    path = file(in_words(scale, scale).to_csv(index=False) + "5 - Very," * 3 + "5 - Very\n")
    path = file(
        path.read_text() + "2,3,4,2\n3,3,2,4\n" + "5 - Very," * 3 + "5 - Very\n" + "2,3,3,2\n" * 2
    )
    with pytest.raises(ValueError, match="levels="):
        ct.read_table(path)
    np.testing.assert_array_equal(ct.read_table(path, levels=scale).values[:N], ANSWERS)


def test_a_trailing_minus_is_a_sign(file):
    table = ct.read_table(file('a,b\n"1,234.50-",2\n3.5,4.25-\n1,7\n'))
    assert table.values.tolist() == [[-1234.5, 2], [3.5, -4.25], [1, 7]]


def test_errors_name_the_true_cause(file, tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", DATA.to_csv())
    with pytest.raises(ValueError, match="zip archive of 'data.csv'.*unzip"):
        ct.read_table(tmp_path / "data.zip")
    with pytest.raises(ValueError, match="it is HTML"):
        ct.read_table(file(DATA.to_html()))
    credits = DATA.map("{} CR".format).assign(d=DATA.d)
    credits.iloc[0, :3] = "1.5"
    with pytest.raises(ValueError, match="such as '[0-9.]+ CR'"):
        ct.read_table(file(credits.to_csv()))
