"""`summary` and `overlap`, against NetworkX and sets of names."""

import networkx
import pandas as pd
import pytest
from reference import correlated, mixed_lam

import concord_torch as ct

FRAME = pd.DataFrame(correlated(120, 8).numpy(), columns=list("abcdefgh"))


def edges(graph, among="abcdefgh"):
    return {frozenset(edge[:2]) for edge in graph.strongest_edges(None) if {*edge[:2]} <= {*among}}


def test_summary():
    graph = ct.fit(FRAME, 0.45)
    network = graph.to_networkx()
    assert graph.summary() == {
        "edges": network.number_of_edges(),
        "density": pytest.approx(networkx.density(network)),
        "max_degree": max(dict(network.degree).values()),
        "components": networkx.number_connected_components(network),
        "lam": 0.45,
    }
    assert "lam" not in ct.infer(FRAME).summary() | ct.fit(FRAME, mixed_lam(8)).summary()
    assert list(ct.fit(FRAME[["a"]], 0.1).summary().values()) == [0, 0, 0, 1, 0.1]


def test_overlap_matches_by_name_or_else_by_position():
    one, other = ct.fit(FRAME[:60], 0.15), ct.fit(FRAME[60:][list("hcafbedg")], 0.2)
    expected = len(edges(one) & edges(other)) / len(edges(one) | edges(other))
    assert 0 < expected < 1
    assert one.overlap(other) == other.overlap(one) == expected
    assert one.overlap(ct.fit(FRAME[60:].to_numpy("float32"), 0.2)) == expected


def test_overlap_leaves_out_variables_that_one_graph_lacks():
    one, other = ct.fit(FRAME[list("abcdefg")], 0.1), ct.fit(FRAME[list("hgfedcb")], 0.2)
    own, others = edges(one, "bcdefg"), edges(other, "bcdefg")
    with pytest.warns(ct.ConcordWarning, match="only one of the graphs has columns 'a', 'h'"):
        assert one.overlap(other) == len(own & others) / len(own | others)


def test_overlap_of_empty_graphs_and_repeated_names():
    empty, twins = ct.fit(FRAME, 5.0), ct.fit(FRAME.set_axis(list("aabcdefg"), axis=1), 0.1)
    assert (empty.overlap(empty), empty.overlap(ct.fit(FRAME, 0.1))) == (1, 0)
    assert twins.overlap(twins) == 1
    with pytest.raises(ValueError, match="share a name"):
        twins.overlap(empty)


def test_graphs_that_cannot_be_matched():
    graph = ct.fit(FRAME, 0.2)
    with pytest.raises(ValueError, match="8 and 7 nodes"):
        graph.overlap(ct.fit(FRAME.to_numpy()[:, :7], 0.2))
    with pytest.raises(ValueError, match="no two variables in common"):
        graph.overlap(ct.fit(FRAME.add_prefix("x"), 0.2))
    with pytest.raises(TypeError, match="not a list"):
        graph.overlap([graph])
