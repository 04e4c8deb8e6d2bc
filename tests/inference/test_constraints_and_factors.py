"""Normalised rows, hidden factors and hubs, which would link every pair."""

import numpy as np
import pytest
import simulations as sim
import torch

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
GRAPH = sim.sparse(np.random.default_rng(0), 48)
CONSTRAINED = {
    "LayerNorm": lambda rng, X: {"X": sim.layer_norm(rng, X)},
    "bfloat16": lambda rng, X: {"X": torch.from_numpy(sim.layer_norm(rng, X)).bfloat16()},
    "covariate": lambda rng, X: {"X": X, "covariates": X @ rng.uniform(0, 1, 48)},
    "components": lambda rng, X: {"X": sim.without_components(X, 3)},
    "covariance": lambda rng, X: {
        "covariance": np.cov(sim.layer_norm(rng, X).T),
        "n_samples": len(X),
        "transform": None,
    },
    "clusters": lambda rng, X: {"X": sim.layer_norm(rng, X), "clusters": np.arange(len(X)) // 50},
}


@pytest.mark.parametrize("kind", CONSTRAINED)
def test_a_constraint_is_taken_out_with_one_note(kind):
    rng = np.random.default_rng(1)
    with pytest.warns(ct.ConcordWarning, match="exact linear constraints? tie.*taken out") as notes:
        result = ct.infer(**CONSTRAINED[kind](rng, sim.gaussian(rng, 2500, GRAPH)))
    false, found, covered = sim.score(result, GRAPH)
    assert len(notes) == 1 and false < 0.1 and found > 0.95 and covered > 0.85


@pytest.mark.parametrize("seed", [0, 1])  # the first is so nearly singular that it takes neighbours
@pytest.mark.parametrize("is_covariance", [False, True])
def test_a_badly_conditioned_table_gets_advice_that_gives_its_own_partial_correlations(
    is_covariance, seed
):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 40)) @ rng.normal(size=(40, 40))
    data = {"covariance": np.cov(X.T), "n_samples": len(X)} if is_covariance else {"X": X}
    with pytest.warns(ct.ConcordWarning) as notes:
        ct.infer(**data, transform=None)
    with pytest.warns(ct.ConcordWarning, match="nearly constant|of all pairs|sums of other"):
        result = ct.infer(**data, transform=None, near_constraints=False)
    assert all(part in str(notes[0].message) for part in ("nearly exact", "near_constraints=False"))
    precision = np.linalg.inv(np.cov(X.T))
    expected = -precision[0] / np.sqrt(precision[0, 0] * precision.diagonal())
    estimates = [result.test(0, other).estimate for other in range(1, 40)]
    np.testing.assert_allclose(estimates, expected[1:], atol=1e-3)


def test_an_exact_constraint_is_taken_out_even_without_the_near_ones():
    rng = np.random.default_rng(1)
    X = sim.layer_norm(rng, sim.gaussian(rng, 2500, GRAPH))
    with pytest.warns(ct.ConcordWarning, match=r"^1 exact linear.*taken out\.$"):
        assert sim.score(ct.infer(X, near_constraints=False), GRAPH)[0] < 0.1


@pytest.mark.parametrize("n", [100, 600])
def test_normalised_noise_has_no_edges(n):
    rng = np.random.default_rng(0)
    X = sim.layer_norm(rng, rng.normal(size=(n, 40)))
    with pytest.warns(ct.ConcordWarning, match="constraint"):
        assert ct.infer(X).n_edges <= 1


@pytest.mark.parametrize("graph", [sim.ar2(150), -sim.chain(150), sim.chain(150)])
def test_a_constraint_with_few_rows_whatever_variance_it_removed(graph):
    rng = np.random.default_rng(0)
    with pytest.warns(ct.ConcordWarning, match="constraint"):
        result = ct.infer(sim.layer_norm(rng, sim.gaussian(rng, 400, graph)))
    false, found, _ = sim.score(result, graph)
    assert result.settings["conditioning"] == "neighbours" and false < 0.1 and found > 0.95


@pytest.mark.parametrize("clusters", [None, np.arange(2500) // 25])
@pytest.mark.parametrize("sources", [[7], [7, 30]])
def test_a_copy_or_a_sum_leaves_the_other_pairs_as_they_were(sources, clusters):
    X = sim.gaussian(np.random.default_rng(1), 2500, GRAPH)
    options = {"transform": None, "clusters": clusters}
    without = ct.infer(X, **options)
    with pytest.warns(ct.ConcordWarning, match="copies"):
        result = ct.infer(np.column_stack([X, X[:, sources].sum(axis=1)]), **options)
    assert result.settings["conditioning"] == "all others" and not result.settings["n_constraints"]
    assert all(result.test(source, 48).estimate > 0.99 for source in sources)
    for other in range(1, 7):
        assert result.test(0, other).estimate == pytest.approx(without.test(0, other).estimate)
        assert result.test(0, other).interval == pytest.approx(
            without.test(0, other).interval, abs=2e-3
        )


def test_a_hub_and_a_near_copy_are_no_constraint_or_factor():
    rng, graph = np.random.default_rng(0), sim.stars(60, 1)
    X = sim.gaussian(rng, 3000, graph)
    result = ct.infer(X)
    assert result.settings["n_constraints"] == 0 and sim.score(result, graph)[1] == 1
    with pytest.warns(ct.ConcordWarning, match="near-copies"):
        result = ct.infer(np.column_stack([X, X[:, 5] + rng.normal(size=3000) / 50]))
    assert result.strongest_edges(1)[0][:2] == (5, 60)


@pytest.mark.parametrize(("n", "least_found"), [(1500, 0.95), (140, 0.1)])
def test_factors_get_a_warning_whose_advice_restores_the_rate(n, least_found):
    X, loadings = sim.with_factors(np.random.default_rng(2), n, GRAPH, 3)
    with pytest.warns(ct.ConcordWarning, match='common factors.*factors="auto"'):
        ct.infer(X)
    result = ct.infer(X, factors="auto")
    false, found, _ = sim.score(result, GRAPH)
    assert false < 0.12 and found > least_found
    assert result.n_factors == 3 and "given 3 factors" in repr(result)
    # Loadings are known only up to a rotation, which their products do not see.
    scaled, ours = loadings / X.std(axis=0)[:, None], result.loadings.numpy()
    assert np.abs(ours @ ours.T - scaled @ scaled.T).mean() < 1.2 / n**0.5


@pytest.mark.parametrize(
    ("n", "graph", "least_found"),
    [
        (300, sim.chain(120), 0.95),
        (300, sim.ar2(120), 0.95),
        (380, sim.sparse(np.random.default_rng(0), 120), 0.5),  # just over 3 rows to a variable
    ],
)
def test_many_factors_with_few_rows_keep_the_rate(n, graph, least_found):
    X, _ = sim.with_factors(np.random.default_rng(0), n, graph, 8)
    result = ct.infer(X, factors=8)
    false, found, _ = sim.score(result, graph)
    assert result.settings["conditioning"] == "neighbours" and false < 0.1 and found > least_found


def test_no_factor_is_taken_where_there_is_none():
    result = ct.infer(sim.gaussian(np.random.default_rng(0), 1000, GRAPH), factors="auto")
    assert result.loadings.shape == (48, 0)


@pytest.mark.parametrize("transform", ["robust", "clr"])
def test_counts_get_a_warning_whose_advice_leaves_no_edges(transform):
    rng = np.random.default_rng(0)
    X = sim.counts(rng, rng.normal(size=(3000, 30)))
    with pytest.warns(ct.ConcordWarning, match="counts.*factors=1"):
        ct.infer(X, transform=transform)
    assert ct.infer(X, transform="rank", factors=1).n_edges == 0


def test_hubs_with_few_rows_get_a_warning_whose_advice_leaves_no_false_edges():
    graph = sim.stars(200, 4)
    X = sim.gaussian(np.random.default_rng(0), 80, graph)
    with pytest.warns(ct.ConcordWarning, match=r"many variables follow columns (\d*0(, )?){4}"):
        assert ct.infer(X).n_edges <= 3
    assert ct.infer(X, factors="auto").n_edges == 0


def test_a_dense_result_gets_a_warning_and_min_size_keeps_what_is_larger():
    rng = np.random.default_rng(0)
    weak = np.triu(rng.choice([-0.02, 0.02], (30, 30)), 1)
    graph = 0.6 * sim.sparse(rng, 30) + weak + weak.T
    X = sim.gaussian(rng, 20000, graph)
    with pytest.warns(ct.ConcordWarning, match="of all pairs are edges.*min_size=0.05"):
        ct.infer(X, transform=None)
    result = ct.infer(X, transform=None, min_size=0.05)
    assert sim.score(result, graph, 0.05)[:2] == (0, 1)


def test_too_many_factors_are_refused():
    with pytest.raises(ValueError, match="factors=5 cannot be told apart.*at most 2"):
        ct.infer(ct.datasets.ar2(100, 10).X, factors=5)


def test_a_number_of_factors_as_text_is_refused():
    with pytest.raises(ValueError, match="factors='2'; pass an integer"):
        ct.infer(ct.datasets.ar2(100, 20).X, factors="2")


def test_a_norm_ties_columns_whose_means_are_not_zero():
    rng = np.random.default_rng(0)
    X = sim.gaussian(rng, 2000, GRAPH) + 1.5 * rng.normal(size=48)
    with pytest.warns(ct.ConcordWarning, match="constraint"):
        assert sim.score(ct.infer(sim.layer_norm(rng, X)), GRAPH)[0] < 0.1
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    with pytest.warns(ct.ConcordWarning, match='nearly constant.*factors="auto"'):
        assert sim.score(ct.infer(X), GRAPH)[0] > 0.3
    assert sim.score(ct.infer(X, factors="auto"), GRAPH)[0] < 0.1


def test_a_normalised_layer_without_a_few_columns_gets_advice_that_restores_the_rate():
    rng, graph = np.random.default_rng(0), np.pad(GRAPH, (0, 2))
    X = sim.layer_norm(rng, sim.gaussian(rng, 4000, graph))[:, :48]
    with pytest.warns(ct.ConcordWarning, match='nearly constant.*factors="auto"'):
        assert sim.score(ct.infer(X), GRAPH)[0] > 0.5
    false, found, _ = sim.score(ct.infer(X, factors="auto"), GRAPH)
    assert false < 0.1 and found > 0.95


@pytest.mark.parametrize("p", [12, 24])
def test_small_cliques_are_not_taken_for_factors(p):
    covariance = np.kron(np.eye(p // 4), np.full((4, 4), 0.6)) + 0.4 * np.eye(p)
    X = np.random.default_rng(0).multivariate_normal(np.zeros(p), covariance, 2000)
    assert 1.5 * p <= ct.infer(X).n_edges <= 1.75 * p


def test_auto_finds_many_factors_whose_eigenvalues_hardly_stand_apart():
    rng = np.random.default_rng(1)
    graph = sim.sparse(rng, 40)
    with pytest.warns(ct.ConcordWarning, match="8 factors among only 40"):
        result = ct.infer(sim.with_factors(rng, 2000, graph, 8)[0], factors="auto")
    false, found, _ = sim.score(result, graph)
    assert result.n_factors == 8 and false < 0.1 and found > 0.9
