"""The flags of the commands that test give what the keywords give."""

import io

import numpy as np
import pandas as pd
import pytest
import simulations as sim

import concord_torch as ct
from concord_torch._command.main import main

VALUES, LABELS = sim.clustered(np.random.default_rng(0), 60, 10, sim.chain(8))
FRAME = pd.DataFrame(VALUES, columns=list("abcdefgh")).assign(donor=[f"d{k}" for k in LABELS])
SWAPPED = FRAME.rename(columns={"a": "f", "f": "a"})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("one.csv", index=False)
    SWAPPED.to_csv("other.csv", index=False)

    def run(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return None if status else pd.read_csv(io.StringIO(out)), err

    return run


def assert_same(table, result):
    assert result.n_edges
    pd.testing.assert_frame_equal(table, result.to_pandas(), rtol=1e-4, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--min-size 0.1 --factors 1", {"min_size": 0.1, "factors": 1}),
        ("--series --transform ordinal", {"series": True, "transform": "ordinal"}),
    ],
)
def test_infer(run, flags, options):
    table, said = run(f"infer one.csv --clusters donor --nodes nodes.csv {flags}")
    result = ct.infer(FRAME, clusters="donor", **options)
    assert_same(table, result)
    assert "60 clusters" in said and list(pd.read_csv("nodes.csv").degree) == result.degree.tolist()


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
def test_near_constraints_can_be_left_in(run):
    rng = np.random.default_rng(0)
    square = pd.DataFrame(rng.normal(size=(1000, 40)) @ rng.normal(size=(40, 40))).add_prefix("x")
    square.to_csv("square.csv", index=False)
    assert "--no-near-constraints with --transform none" in run("infer square.csv")[1]
    table, _ = run("infer square.csv --no-near-constraints --transform none")
    assert_same(table, ct.infer(square, transform=None, near_constraints=False))


def test_a_warning_names_the_flag(run):
    assert "Pass --clusters donor" in run("infer one.csv")[1]


def test_clusters_may_stand_in_the_file_of_covariates(run):
    FRAME.drop(columns="donor").to_csv("bare.csv", index=False)
    FRAME[["donor"]].assign(age=VALUES[::-1, 0]).to_csv("sheet.csv", index=False)
    table, _ = run("infer bare.csv --covariates sheet.csv --clusters donor")
    assert_same(table, ct.infer(FRAME, clusters="donor", covariates=VALUES[::-1, 0].copy()))


def test_compare_takes_two_files_or_one_with_groups(run):
    expected = ct.compare(FRAME, SWAPPED, paired=True, clusters="donor")
    assert_same(run("compare one.csv other.csv --paired --clusters donor")[0], expected)
    pd.concat([FRAME.assign(time="pre"), SWAPPED.assign(time="post")]).to_csv(
        "all.csv", index=False
    )
    table, said = run("compare all.csv --by time --paired --clusters donor")
    assert_same(table, expected)
    assert "from time = pre (600 samples) to time = post" in said


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare one.csv", "either a second file, or --by"),
        ("compare one.csv --by donor", "must have two values, and has 60"),
        ("compare one.csv --by sex", "sex"),
        ("compare one.csv other.csv -o other.csv", "different files"),
    ],
)
def test_errors(run, command, message):
    assert message in run(command, status=1)[1].splitlines()[-1]
