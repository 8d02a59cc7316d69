"""What the parameters of a user's own function are called."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import listing
from jaxsemi.frames.formulas import Terms


def parameter_names(layout: Layout, terms: Mapping[str, Terms], names: Sequence[Label] | None) -> Options:
    """What to call each of `layout.names`."""
    if names is None:
        shapes = dict(zip(layout.labels, layout.shapes, strict=True))
        by_term = {
            f"{key}[{position}]": f"{key}[{name}]"
            for key, each in terms.items()
            if shapes.get(key) == (len(each.names),)
            for position, name in enumerate(each.names)
        }
        return {name: by_term.get(name, name) for name in layout.names}
    given = [names] if isinstance(names, str) else list(names)
    if not len(given) == len(set(given)) == len(layout.names):
        raise ValueError(f"names needs {len(layout.names)} different names, one per parameter, not {listing(given)}.")
    return dict(zip(layout.names, given, strict=True))


def block_names(block: str, part: Solution, labels: Mapping[str, Any]) -> list[Any]:
    """The names of a nuisance block's parameters, or of the main ones for the block ""."""
    if block and part.layout.labels == ("theta",):
        return [labels.get(name, name) for name in (own.replace("theta", block, 1) for own in part.names)]
    full = [f"{block}.{name}" if block else name for name in part.names]
    return [own if labels.get(name, name) == name else labels[name] for own, name in zip(part.names, full, strict=True)]
