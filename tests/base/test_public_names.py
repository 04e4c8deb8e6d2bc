"""Public classes go by their public names, and the tools that look for their source find it."""

import inspect
import io
import pickle
import typing

import pytest
import torch

import concord_torch as ct

CLASSES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ct, ct.nn, ct.lightning, ct.sklearn, ct.plot, ct.datasets)
    for name in module.__all__
    if inspect.isclass(getattr(module, name))
}


@pytest.mark.parametrize("path", CLASSES)
def test_the_source_and_the_type_hints_are_found(path):
    cls = CLASSES[path]
    assert f"class {cls.__name__}" in inspect.getsource(cls)
    assert set(typing.get_type_hints(cls)) >= set(inspect.get_annotations(cls))


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
@pytest.mark.parametrize("path", CLASSES)
def test_a_class_pickles_by_its_public_name(path, protocol):
    cls = CLASSES[path]
    assert f"{cls.__module__}.{cls.__qualname__}" == path
    stored = pickle.dumps(cls, protocol)
    assert b"._" not in stored and pickle.loads(stored) is cls


def test_a_graph_can_be_allowed_in_a_weights_only_load():
    graph, file = ct.fit(ct.datasets.ar2(50, 5).X, 0.1), io.BytesIO()
    torch.save(graph, file)
    file.seek(0)
    with torch.serialization.safe_globals([ct.Graph]):
        assert torch.load(file, weights_only=True).strongest_edges() == graph.strongest_edges()
