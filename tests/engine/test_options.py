"""An option is declared in two places: the signature of fit, and a line of Keywords."""

import inspect
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import concord_torch as ct
from concord_torch._engine.options import OPTIONS, FitKeywords, Options
from concord_torch.sklearn import Concord

USE_THE_NEW_OPTION = """
import pickle, pytest, concord_torch as ct
from concord_torch._engine.options import FitKeywords, Options
X = ct.datasets.ar2(40, 4).X
assert "patience" in FitKeywords.__optional_keys__
assert Options().patience == 3 and Options(patience=5).shared_by_ranks()["patience"] == 5
assert pickle.loads(pickle.dumps(ct.path(X, [0.3], patience=5)))._fitter.options.patience == 5
for function in (ct.fit, ct.stability):
    function(X, 0.3, patience=5)
    with pytest.raises(ValueError, match="patience must be at least 1"):
        function(X, 0.3, patience=0)
with pytest.raises(ValueError, match="patience=5 is not supported with fit_joint"):
    ct.fit_joint([X, X], 0.3, 0.1, patience=5)
"""


def defaults(function):
    return {name: one.default for name, one in inspect.signature(function).parameters.items()}


def test_the_signature_of_fit_agrees_with_the_keywords():
    signature = defaults(ct.fit)
    assert signature.keys() - FitKeywords.__optional_keys__ == {
        "X",
        "lam",
        "covariance",
        "n_samples",
    }
    assert {name: signature[name] for name in OPTIONS} == vars(Options())


def test_the_estimator_takes_arguments_of_fit_with_their_defaults():
    assert defaults(Concord).items() < defaults(ct.fit).items()


def test_the_options_that_ranks_may_differ_in():
    own = OPTIONS.keys() - Options().shared_by_ranks().keys()
    assert own == {"progress", "free", "forbid", "group", "checkpoint"}


@pytest.mark.parametrize("name", [name for name, one in OPTIONS.items() if one.default is not None])
def test_none_is_refused_unless_it_is_the_default(name):
    with pytest.raises((TypeError, ValueError), match=name):
        Options(**{name: None})


def test_options_change_only_through_a_checked_copy():
    options = Options(tol=1e-3)
    assert (options.replace(ridge=0.5).ridge, options.replace().tol, options.ridge) == (
        0.5,
        1e-3,
        0,
    )
    with pytest.raises(ValueError, match="ridge must not be negative"):
        options.replace(ridge=-1)
    with pytest.raises(AttributeError, match="read-only"):
        options.tol = 1


def test_a_pickle_from_before_an_option_existed_gets_its_default():
    old = Options(tol=1e-3)
    del vars(old)["transform"]
    loaded = pickle.loads(pickle.dumps(old))
    assert (loaded.tol, loaded.transform) == (1e-3, None)
    assert not hasattr(loaded, "transfrom")


@pytest.mark.slow
def test_adding_an_option_takes_two_lines(tmp_path):
    package = shutil.copytree(Path(ct.__file__).parent, tmp_path / "concord_torch")
    declared = "patience: Annotated[int, Option(3, partial(integer, least=1))]"
    for file, line in [("_api/fit.py", "patience: int = 3,"), ("_engine/options.py", declared)]:
        source = (package / file).read_text("utf-8")
        edited = source.replace("\n    solver: ", f"\n    {line}\n    solver: ")
        (package / file).write_text(edited, "utf-8")
    subprocess.run([sys.executable, "-c", USE_THE_NEW_OPTION], cwd=tmp_path, check=True)
