"""A Markdown extension that makes links between the repository's files work on the site."""

import re
from pathlib import Path

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

EXAMPLES = Path(__file__).parents[2] / "examples"
LINKS = {
    r"\]\(docs/": "](",  # from the README, which the site shows as docs/index.md
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\(\.\./examples/(\w+)\.py\)": r"](examples.md#\1py)",
}
SCRIPTS_MARK = "<!-- The site shows each script here. -->"


class Rewriter(Preprocessor):
    """Rewrites the links, and puts the example scripts on the page that has the mark."""

    def run(self, lines: list[str]) -> list[str]:
        """Rewrite the lines of one page."""
        text = "\n".join(lines)
        for pattern, replacement in LINKS.items():
            text = re.sub(pattern, replacement, text)
        if SCRIPTS_MARK in text:
            sections = (
                f"## {script.name}\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
                for script in sorted(EXAMPLES.glob("*.py"))
            )
            text = text.replace(SCRIPTS_MARK, "\n".join(sections))
        return text.split("\n")


class RepositoryLinks(Extension):
    """Registers the rewriter."""

    def extendMarkdown(self, md: Markdown) -> None:
        """Run it after the README has been included, which has priority 32."""
        md.preprocessors.register(Rewriter(md), "repository_links", 31)
