"""A new loss is one file and one line: the worked example of docs/development.md."""

import re
from pathlib import Path

import cvxpy
import numpy as np
import pytest
import reference

import concord_torch as ct
from concord_torch._command.main import main
from concord_torch._engine import losses, registry

X = reference.correlated(50, 6)


@pytest.fixture
def unit_loss(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "development.md").read_text(encoding="utf-8")
    file, line = re.findall(r"```(?:py|text)\n(.*?)```", page, re.DOTALL)
    (tmp_path / "unit.py").write_text(file)
    monkeypatch.setattr(losses, "__path__", [*losses.__path__, str(tmp_path)])
    monkeypatch.setattr(
        registry.LOSSES, "locations", registry.LOSSES.locations | eval(f"dict({line})")
    )


def test_the_new_loss_is_minimised(unit_loss):
    omega = cvxpy.Variable((6, 6), symmetric=True)
    squares = cvxpy.sum_squares(omega @ reference.root_of(reference.covariance(X))) / 2
    total = squares + 0.1 * (cvxpy.sum(cvxpy.abs(omega)) - 6)
    cvxpy.Problem(cvxpy.Minimize(total), [cvxpy.diag(omega) == 1]).solve(solver="CLARABEL")
    for graph in (ct.fit(X, 0.1, loss="unit"), ct.path(X, [0.3, 0.1], loss="unit")[1]):
        np.testing.assert_allclose(reference.dense(graph.omega), omega.value, atol=1e-4)


def test_the_new_loss_reaches_the_command_and_the_error_messages(unit_loss, tmp_path, capsys):
    np.save(tmp_path / "X.npy", X)
    assert main(["fit", str(tmp_path / "X.npy"), "--loss", "unit"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + ct.fit(X, loss="unit").n_edges > 1
    with pytest.raises(ValueError, match="ridge is not supported with loss='unit'; use loss="):
        ct.fit(X, 0.1, loss="unit", ridge=0.1)
    with pytest.raises(ValueError, match='use solver="auto", "cd" or "pcd"'):
        ct.fit(X, 0.1, loss="unit", solver="newton")
