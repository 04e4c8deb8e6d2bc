"""The site builds without warnings, and its reference shows every public name."""

import inspect
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from public_api import MODULES, members, objects

ROOT = Path(__file__).parents[2]


def build_site(folder):
    """Build a copy of the site, and map each of its files of text to its contents."""
    for name in "concord_torch", "docs", "examples":
        shutil.copytree(ROOT / name, folder / name)
    for name in "README.md", "mkdocs.yml":
        shutil.copy(ROOT / name, folder)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    output = done.stdout + done.stderr
    # --strict does not count the warnings of griffe, which parses the docstrings.
    assert done.returncode == 0 and "griffe:" not in output, output
    site = folder / "site"
    files = [*site.rglob("*.html"), site / "search.json"]
    return {file.relative_to(site).as_posix(): file.read_text(encoding="utf-8") for file in files}


def public_paths():
    for module in MODULES:
        for path, value in objects(module).items():
            yield path
            if inspect.isclass(value):
                yield from (f"{path}.{name}" for name in members(value))


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("zensical"), reason="needs the docs extra")
def test_the_site(tmp_path):
    files = build_site(tmp_path)
    reference = "".join(text for name, text in files.items() if name.startswith("reference/"))
    shown = set(re.findall(r'<h\d id="(concord_torch[\w.]*)"', reference))
    public = set(public_paths())
    assert "concord_torch.Graph.strongest_edges" in public  # which is inherited
    assert sorted(public - shown) == []
    assert [path for path in shown if re.search(r"\._[a-z]", path)] == []
    assert [path for path in public if f'#{path}"' not in files["search.json"]] == []
    assert "<blockquote>" not in reference, "a doctest stands outside an Example section"

    pages = {f"{page.stem}.html" for page in ROOT.glob("docs/*.md")}
    assert pages <= set(
        re.findall(r'href="(?:\./)?(.*?)" class="md-nav__link', files["index.html"])
    )
    from_other_hosts = r'<(?:link|script|img)\b[^>]*="(?:https?:)?//[^>]*>'
    assert re.findall(from_other_hosts, "".join(files.values())) == []
