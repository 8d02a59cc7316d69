"""Run the manual's examples, or those of the pages named, and store what they print.

A `text` block that directly follows a `python` block is its output. The tests hold every such block to a fresh run.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import jax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = r"(?:(?!```).*\n)*"
EXAMPLE = re.compile(rf"^```python\n(?P<code>{FENCED})```\n(?P<shown>\n```text\n{FENCED}```\n)?", re.MULTILINE)


def refreshed(page: Path) -> str:
    """The page with today's output. Its examples share a namespace, and run in the current folder."""
    namespace = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), namespace)
        if not example["shown"]:
            return example[0]
        output = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{output}\n```\n"

    try:
        return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    finally:
        jax.config.update("jax_enable_x64", False)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(refreshed(page), encoding="utf-8")
        print(f"ran {page.name}", flush=True)
