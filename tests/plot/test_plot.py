import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from reference import correlated, dense
from scipy.spatial.distance import cdist
from stand_in_comparison import KINDS, changes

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


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_nodes_are_coloured_by_module_and_sized_by_a_column():
    noise = np.random.default_rng(0).normal(size=(300, 2))
    graph = ct.fit(np.hstack([ct.datasets.ar2(300, 14).X.numpy(), noise]), 0.25)
    table, tokens = graph.nodes(), ["$a_{$", "\n", "\ud800", *"x" * 99]
    ax = drawn(ct.plot.network, graph, size="expected_influence", group_names={1: tokens})
    nodes, module = ax.collections[-1], table.module.where(table.degree > 0, -1)
    colours = list(map(tuple, nodes.get_facecolors()))
    assert len(set(zip(colours, module))) == len(set(colours)) == module.nunique() > 2
    assert np.corrcoef(nodes.get_sizes(), table.expected_influence)[0, 1] == pytest.approx(1)
    assert legend(ax)[0] == "module 0" and "no edges" in legend(ax)
    assert legend(ax)[1].startswith(r"1: $a_{$, \n, \ud800, x") and len(legend(ax)[1]) == 40


def test_many_groups_list_the_largest():
    graph = ct.fit(ct.datasets.ar2(200, 42).X, 0.2)
    ax = ct.plot.network(graph, [*range(40), 39, 39], labels=False, ax=Figure().add_subplot())
    assert legend(ax)[18:20] == ["39", "and 21 smaller"]
    assert len(np.unique(ax.collections[-1].get_facecolors(), axis=0)) == 40


@pytest.mark.parametrize("total", ["signed", "count"])
def test_between_draws_the_table(total):
    graph, labels = ct.fit(FRAME, 0.1), [r"$\bad{$", "x", "y"] * 2
    ax, table = drawn(ct.plot.between, graph, labels, total), graph.between(labels, total)
    np.testing.assert_array_equal(ax.images[0].get_array(), table)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(table)


def test_between_of_an_empty_graph():
    assert drawn(ct.plot.between, ct.fit(FRAME, 5.0)).images[0].get_array().tolist() == [[0]]


def test_pictures_of_changes():
    ax = drawn(ct.plot.network, changes())
    edges = ax.collections[0]
    assert legend(ax)[:5] == list(KINDS)
    assert len(set(map(str, edges.get_linestyle()))) == 5
    weakest_first = [ax.get_legend().get_lines()[k].get_color() for k in (0, 1, 3, 4, 2)]
    assert [to_hex(colour) for colour in edges.get_colors()] == weakest_first
    ax = drawn(ct.plot.intervals, changes(), 2)
    assert ax.get_xlabel().startswith("difference") and legend(ax) == ["reversed", "weaker"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [-1.4, -1.2])
    image = drawn(ct.plot.matrix, changes()).images[0]
    assert image.get_array()[2, 3] == pytest.approx(-1.3)
    assert image.colorbar.ax.get_ylabel().startswith("difference")


def test_bad_sizes_and_group_names():
    graph = ct.fit(FRAME, 0.1)
    with pytest.raises(ValueError, match="'strength'.*not 'module'"):
        ct.plot.network(graph, size="module")
    with pytest.raises(ValueError, match="a name for 9, which is not a group"):
        ct.plot.network(graph, group_names={9: "nine"})
    with pytest.raises(TypeError, match="not a DataFrame"):
        ct.plot.between(graph.between())
