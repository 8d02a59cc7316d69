"""MkDocs' hooks. The pages are written to be read in a clone, and these adapt them to the site."""

import re
import sys
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT))  # MkDocs loads this file by its path, and not as part of a package

from scripts.site import notebooks, reference  # noqa: E402

_LINK_TO_NOTEBOOK = re.compile(r"(\]\([\w./-]+)\.ipynb(?=[#)])")
_METHOD_HEADING = re.compile(r'(<h4 id="[\w.]+\.(\w+)\.\w+".*?doc-object-name[^>]*>)', re.DOTALL)
_CODE = re.compile(r"`[^`\n]+`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that lie outside docs/. Their links lead into that folder, which is the site's root."""
    contributing = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "contributing.md", content=contributing.replace("](docs/", "](")))
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        page = notebooks.as_markdown(notebook).replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{notebook.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    markdown = _LINK_TO_NOTEBOOK.sub(r"\1.md", markdown).replace("](../CONTRIBUTING.md", "](contributing.md")
    # In a table, GitHub needs a bar in code to be escaped, and Python-Markdown would show the backslash.
    markdown = _CODE.sub(lambda code: code[0].replace(r"\|", "|"), markdown)
    path = Path(page.file.src_uri)
    if path.parent.name == "notebooks":
        return f"{markdown}\n\n[Download this notebook]({path.stem}.ipynb)\n"
    return reference.with_options(markdown)


def on_page_content(html: str, **_: Any) -> str:
    """Head each method with its class too, so that a search tells `Fit.conf_int` from `Bootstrap.conf_int`."""
    return _METHOD_HEADING.sub(r"\1\2.", html)
