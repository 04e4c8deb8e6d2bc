"""A damaged file is refused in one line, or gives a result whose answers are sane."""

import random

import damaged_files as files
import pytest

import concord_torch as ct


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "result.npz"
    found = {}
    for name, result in files.results().items():
        result.save(path)
        assert files.load_and_use(path).n_edges == result.n_edges
        found[name] = files.read(path)
    return found


def test_seeded_damage(contents, tmp_path):
    generator, path = random.Random(0), tmp_path / "damaged.npz"
    loaded = [
        files.load_and_use(files.write(path, files.damaged(one, generator))) is not None
        for one in contents.values()
        for _ in range(20)
    ]
    assert 0 < sum(loaded) < len(loaded) / 2


@pytest.mark.parametrize(
    ("name", "entry", "value", "message"),
    [
        ("graph", "names", ["a"], "its names must be 6 texts or integers"),
        ("all others", "min_size", "x", "its min_size must be a number"),
        ("change", "overall_p_value", 2, "its overall_p_value must be from 0 to 1"),
    ],
)
def test_the_error_names_the_entry(contents, tmp_path, name, entry, value, message):
    with pytest.raises(ValueError, match=message):
        ct.load(files.write(tmp_path / "damaged.npz", contents[name] | {entry: value}))
