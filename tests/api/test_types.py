"""What a type checker, and so an editor, sees of the public functions."""

from pathlib import Path

import pytest

FLAGS = ["--warn-unused-ignores", "--ignore-missing-imports", "--follow-imports=silent"]
PROGRAM = """
from typing import Any
from typing_extensions import assert_type
import numpy as np, torch
import concord_torch as ct

def use(X: torch.Tensor, unknown: Any) -> None:
    assert_type(ct.fit(X), ct.Graph)
    assert_type(ct.fit(unknown, "cv", free=[("a", "b")], tol=1e-6), ct.Graph)
    assert_type(ct.fit(covariance=np.eye(3), n_samples=9).edge_index, torch.Tensor)
    assert_type(ct.fit(X, 0.1).to("cpu"), ct.Graph)
    assert_type(ct.path(X, [0.3, 0.1], ridge=0.1).select("cv", folds=3), ct.Graph)
    assert_type(ct.infer(X, covariates=["age"]).test("a", "b").p_value, float)
    assert_type(ct.fit_joint([X, X], 0.1, 0.1)[0], ct.Graph)
    assert_type(ct.soft_impute(X, 1.0), ct.Completion)
    assert_type(ct.soft_impute(X, [2.0, 1.0]), list[ct.Completion])
    # Each of these must be an error, since an unused ignore is one.
    ct.fit(X).edges_index  # type: ignore[attr-defined]
    ct.path(X, tol="small")  # type: ignore[arg-type]
    ct.fit(X, solvr="cd")  # type: ignore[call-overload]
    ct.fit_joint([X, X], 0.1, 0.1, loss="gaussian")  # type: ignore[call-arg]
    ct.fitt(X)  # type: ignore[attr-defined]
"""


@pytest.mark.slow
def test_the_types_of_the_results(monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[2])
    report, errors, status = api.run(["--config-file=", *FLAGS, "-c", PROGRAM])
    assert status == 0, report + errors
