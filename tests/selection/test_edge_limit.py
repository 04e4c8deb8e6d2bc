"""With no lam, the search stops once half of the pairs are linked."""

import pytest
import reference
import torch

import concord_torch as ct
from concord_torch._base.runtime.spelling import as_flags
from concord_torch.sklearn import Concord

STOPPED = r"stopped once half .* too dense to read.* n_edges= .* infer\(min_size=\)"


def mixed(n, p, strength=1.0, seed=0):
    """Rows whose precision matrix is dense."""
    generator = torch.Generator().manual_seed(seed)
    rows, mixing = (torch.randn(k, p, generator=generator, dtype=torch.float64) for k in (n, p))
    return rows + strength * rows @ mixing / p**0.5


def normalised(n, p):
    return torch.nn.functional.layer_norm(mixed(n, p, 0.5), (p,))


def density(graph):
    return 2 * graph.n_edges / (graph.n_nodes * (graph.n_nodes - 1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_stops_at_half_of_the_pairs(dtype):
    X = normalised(5000, 50).to(dtype)
    with pytest.warns(ct.ConcordWarning, match=STOPPED) as caught:
        graph = ct.fit(X)
    assert len(caught) == 1 and 0.49 < density(graph) < 0.55
    assert reference.kkt(graph, X, graph.lam) <= 1.1 * graph.settings["tol"]


def test_ebic_goes_on_to_the_best_score():
    with pytest.warns(ct.ConcordWarning, match="best extended BIC is too dense"):
        assert density(ct.fit(normalised(5000, 50), "ebic")) > 0.9


@pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
def test_a_table_of_fewer_columns_has_no_limit():
    assert density(ct.fit(normalised(5000, 20))) > 0.9


@pytest.mark.filterwarnings("ignore:.*too dense to read")
def test_a_best_score_below_the_limit_is_found_as_without_it():
    shares = []
    for n in range(2000, 8001, 500):
        X = mixed(n, 50, 0.4, seed=n)
        default, best = ct.fit(X), ct.fit(X, "ebic")
        shares.append(density(best))
        if shares[-1] < 0.5:
            assert default.lam == best.lam
            assert torch.equal(default.omega.values(), best.omega.values())
    assert any(0.45 < share < 0.5 for share in shares)


@pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
@pytest.mark.parametrize("seed", range(4))
def test_one_step_over_a_sharp_minimum_does_not_stop_the_search(seed):
    generator = torch.Generator().manual_seed(seed)
    is_edge = (torch.rand(50, 50, generator=generator) < 0.42).triu(1)
    upper = is_edge * torch.randn(50, 50, generator=generator, dtype=torch.float64).sign()
    covariance = torch.linalg.inv(14 * torch.eye(50) + upper + upper.T)
    graph = ct.fit(covariance=covariance, n_samples=30_000)
    assert graph.lam == ct.fit(covariance=covariance, n_samples=30_000, lam="ebic").lam


def test_a_high_degree_warns_below_the_limit_too():
    covariance = torch.block_diag(*[torch.eye(60, dtype=torch.float64) - 1 / 70] * 3)
    with pytest.warns(ct.ConcordWarning, match="best extended BIC is too dense"):
        assert ct.fit(covariance=covariance, n_samples=100_000).n_edges == 3 * 60 * 59 // 2


def test_free_pairs_do_not_count_towards_the_limit():
    free = torch.zeros(50, 50, dtype=torch.bool)
    free[:40, :40] = True
    with pytest.warns(ct.ConcordWarning, match=STOPPED):
        graph = ct.fit(mixed(20_000, 50, 0.5), free=free.fill_diagonal_(False))
    assert graph.n_edges == pytest.approx((1225 + 780) / 2, rel=0.07)


@pytest.mark.filterwarnings("ignore:constant columns")
@pytest.mark.parametrize("n_constant", [10, 50])
def test_constant_columns_do_not_count_towards_the_limit(n_constant):
    with pytest.warns(ct.ConcordWarning, match=STOPPED):
        graph = ct.fit(torch.nn.functional.pad(normalised(5000, 50), (0, n_constant)))
    assert 0.49 < graph.n_edges / 1225 < 0.55


def test_forbidden_pairs_do_not_count_towards_the_limit():
    forbid = torch.zeros(80, 80, dtype=torch.bool)
    forbid[:60, :60] = True
    with pytest.warns(ct.ConcordWarning, match=STOPPED):
        graph = ct.fit(mixed(20_000, 80, 0.7), forbid=forbid.fill_diagonal_(False))
    assert 0.49 < graph.n_edges / (3160 - 1770) < 0.55


def test_a_graph_that_is_complete_but_for_constant_columns_is_at_no_end_of_the_grid():
    with pytest.warns(ct.ConcordWarning, match="constant columns") as caught:
        graph = ct.fit(torch.nn.functional.pad(normalised(5000, 8), (0, 50)))
    assert graph.n_edges == 28 and len(caught) == 1


@pytest.mark.parametrize(
    "choose",
    [
        lambda X: ct.fit(covariance=X.T.cov(), n_samples=len(X)).lam,
        lambda X: ct.stability(X, n_subsamples=1, fraction=0.99).lam,
        lambda X: Concord().fit(X.numpy()).lam_,
    ],
)
def test_other_callers_have_the_limit(choose):
    X = normalised(5000, 50)
    with pytest.warns(ct.ConcordWarning, match=STOPPED):
        assert 0.45 < density(ct.fit(X, choose(X))) < 0.56


def test_the_command_is_advised_in_flags():
    flags = "--lam ebic.* --n-edges .* infer --min-size"
    with as_flags(), pytest.warns(ct.ConcordWarning, match=flags):
        ct.fit(normalised(5000, 50))
