"""Hooks of MkDocs. They let the same Markdown read well in the repository and on the site, which needs no network."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}  # These pages lie outside docs/.
LINK_OUT = re.compile(r"\]\(\.\./([^)#]+)")
FORMULA = re.compile(r"```math\n(.*?)```|\$`(.+?)`\$", re.DOTALL)  # GitHub shows both forms.


def on_files(files: Any, config: Any) -> Any:
    """Add the pages at the top of the repository, and as plain text, the other files that pages link to."""
    for name, source in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")
        files.append(File.generated(config, name, content=text))
    pages = (page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for path in {path for text in pages for path in LINK_OUT.findall(text)}:
        files.append(File.generated(config, f"files/{path}.txt", abs_src_path=str(ROOT / path)))
    return files


def _mathml(formula: re.Match[str]) -> str:
    if formula[1]:
        return f"<div>{convert(formula[1], display='block')}</div>"
    return str(convert(formula[2]))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"^```(\w+) (\S+)$", r'```\1 title="\2"', markdown, flags=re.MULTILINE)
    return FORMULA.sub(_mathml, LINK_OUT.sub(r"](files/\1.txt", markdown))
