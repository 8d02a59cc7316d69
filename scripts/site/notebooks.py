"""A notebook as Markdown, from the output that it has stored. Nothing is executed."""

import json
import re
from pathlib import Path
from typing import Any

_TABLE_STYLE = re.compile(r'<style scoped>.*?</style>| border="1"| class="dataframe"', re.DOTALL)
"""What pandas adds to a table. Without it the theme styles the table as it does any other."""


def _fenced(language: str, lines: list[str]) -> str:
    return f"```{language}\n{''.join(lines).rstrip()}\n```"


def _output(output: dict[str, Any]) -> str:
    if output["output_type"] == "stream":
        return _fenced("text", output["text"])
    forms = output["data"]
    if "image/png" in forms:
        return f"![The figure that the code above draws](data:image/png;base64,{''.join(forms['image/png']).strip()})"
    if "text/html" in forms:
        return f"<div>{_TABLE_STYLE.sub('', ''.join(forms['text/html']))}</div>"
    return _fenced("text", forms["text/plain"])


def as_markdown(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "markdown":
            parts.append("".join(cell["source"]))
        else:
            parts.append(_fenced("python", cell["source"]))
            parts.extend(map(_output, cell["outputs"]))
    return "\n\n".join(parts)
