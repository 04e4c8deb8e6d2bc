import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from reference import correlated, dense
from scipy.spatial.distance import cdist

import concord_torch as ct

NAMES = ["$a", r"$\oops{$", "<c>", "_d", "e", "f"]
FRAME = pd.DataFrame(correlated(60, 6).numpy(), columns=NAMES)


def drawn(draw, *arguments, **keywords):
    ax = draw(*arguments, ax=Figure().add_subplot(), **keywords)
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


def texts(ax):
    return {text.get_text() for text in ax.findobj(Text)}


def test_names_and_groups_stay_text():
    graph, groups = ct.fit(FRAME, 0.1), dict(zip(NAMES, [r"$\bad{$", "x"] * 3))
    assert {*NAMES, *groups.values()} <= texts(drawn(ct.plot.network, graph, groups))
    assert set(NAMES) <= texts(drawn(ct.plot.matrix, graph, pd.Series(groups)))
    assert any(NAMES[1] in text for text in texts(drawn(ct.plot.path, ct.path(FRAME.iloc[:, :3]))))


def test_edges_are_coloured_by_sign():
    graph = ct.fit(FRAME, 0.1)
    red, _, blue, _ = drawn(ct.plot.network, graph).collections[0].get_colors().T
    assert len(red) == graph.n_edges
    assert 0 < (red < blue).sum() == (graph.edge_weight < 0).sum() / 2


def test_the_matrix_is_sorted_by_group():
    graph, order = ct.fit(FRAME, 0.1), [1, 3, 5, 0, 2, 4]
    expected = (dense(graph.partial_correlation) - np.eye(6))[np.ix_(order, order)]
    np.testing.assert_allclose(
        drawn(ct.plot.matrix, graph, [1, 0] * 3).images[0].get_array(), expected
    )


def test_a_stock_sits_next_to_its_own_sector(real_data):
    stocks, sectors = real_data("stocks"), real_data("stock_sectors").set_index("ticker").sector
    points = drawn(ct.plot.network, ct.fit(stocks, 0.15), sectors).collections[1].get_offsets()
    nearest, sector = cdist(points, points).argsort(1)[:, 1], sectors[stocks.columns].to_numpy()
    assert np.mean(sector[nearest] == sector) > 0.6  # by chance it would be 0.12


@pytest.mark.parametrize(("p", "lam"), [(1, 0.1), (2, 0.01), (6, 2.0), (700, 0.45)])
def test_extreme_graphs(p, lam):
    graph = ct.fit(correlated(60, p), lam)
    assert len(drawn(ct.plot.network, graph, max_nodes=100).collections[-1].get_offsets()) == min(
        p, 100
    )
    assert drawn(ct.plot.matrix, graph).images
    line = drawn(ct.plot.convergence, graph).lines[0]
    assert list(line.get_xdata()) == [one["n_iter"] for one in graph.history]


def test_groups_of_the_wrong_length():
    with pytest.raises(ValueError, match="6 labels"):
        drawn(ct.plot.network, ct.fit(FRAME, 0.1), [1, 2])


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_stays_out_of_its_neighbour_and_off_the_nodes(layout):
    graph, groups = ct.fit(ct.datasets.ar2(200, 24).X, 0.2), [f"group {k}" for k in range(24)]
    figure = Figure(figsize=(9, 6), layout=layout)
    for ax in figure.subplots(2, 2).flat:
        ct.plot.network(graph, groups, ax=ax)
    figure.draw_without_rendering()
    for ax in figure.axes:
        box, nodes = ax.get_legend().get_window_extent(), ax.collections[-1].get_offsets()
        assert not any(box.overlaps(other.bbox) for other in figure.axes if other is not ax)
        assert ax.transData.transform(nodes)[:, 0].max() < box.x0
