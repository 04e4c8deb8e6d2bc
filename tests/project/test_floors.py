"""The floors in setup.cfg are the releases that CI tries."""

import configparser
import re
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[2]
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", encoding="utf-8")
GROUPS = {"required": SETUP["options"]["install_requires"], **SETUP["options.extras_require"]}

# The file in .ci/ that pins each group, where that is not oldest.txt.
PINNED_IN = {"docs": "tools.txt", "sparse": "torch-sparse"}
# torch decides the CUDA toolkit's release. The other two only run this repository's scripts.
WITHOUT_FLOORS = {"cuda", "examples", "test"}
FILES = {name: PINNED_IN.get(name, "oldest.txt") for name in GROUPS if name not in WITHOUT_FLOORS}


def floors(group):
    """Map each package of a group to its lower bound, or to None if it has none."""
    requirements = map(Requirement, GROUPS[group].strip().splitlines())
    return {
        package.name: next(
            (Version(s.version) for s in package.specifier if s.operator == ">="), None
        )
        for package in requirements
    }


def pins(file):
    text = (ROOT / ".ci" / file).read_text(encoding="utf-8")
    return {name: Version(version) for name, version in re.findall(r"([\w-]+)==(\S+)", text)}


@pytest.mark.parametrize("group", FILES)
def test_each_floor_is_the_release_that_ci_tries(group):
    tried = pins(FILES[group])
    assert floors(group) == {name: tried.get(name, "not pinned") for name in floors(group)}


def test_every_oldest_release_is_a_floor():
    assert set(pins("oldest.txt")) <= {name for group in FILES for name in floors(group)}


def test_every_extra_is_in_the_tour():
    tour = Path(__file__).with_name("test_extras.py").read_text(encoding="utf-8")
    extras = {name for name, file in FILES.items() if file == "oldest.txt"} - {"required"}
    assert extras <= set(re.findall(r"def test_(\w+?)_extra", tour))
