"""What the parameters of a user's own function are called."""

from collections.abc import Mapping, Sequence

from jaxsemi.aliases import Label
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import listing
from jaxsemi.frames.formulas import Terms


def parameter_names(layout: Layout, terms: Mapping[str, Terms], names: Sequence[Label] | None) -> dict[str, Label]:
    """What to call each of `layout.names`: the user's `names`, or else by the columns of the formulas."""
    if names is None:
        by_column = _named_by_column(layout, terms)
        return {name: by_column.get(name, name) for name in layout.names}
    given = [names] if isinstance(names, str) else list(names)
    if not len(given) == len(set(given)) == len(layout.names):
        raise ValueError(f"names needs {len(layout.names)} different names, one per parameter, not {listing(given)}.")
    return dict(zip(layout.names, given, strict=True))


def _named_by_column(layout: Layout, terms: Mapping[str, Terms]) -> dict[str, str]:
    """`b[age]` for `b[1]`, where the parameters under a formula's key are one for each of its columns."""
    shapes = dict(zip(layout.labels, layout.shapes, strict=True))
    names: dict[str, str] = {}
    for key, formula in terms.items():
        if shapes.get(key) == (len(formula.names),):
            names |= {f"{key}[{position}]": f"{key}[{column}]" for position, column in enumerate(formula.names)}
    return names


def block_names(block: str, part: Solution, labels: Mapping[str, Label]) -> list[Label]:
    """The names of a nuisance block's parameters, or of the main ones for the block ""."""
    if block and part.layout.labels == ("theta",):  # a bare array, which takes the name of its block
        full_names = [name.replace("theta", block, 1) for name in part.names]
        return [labels.get(name, name) for name in full_names]
    names = []
    for name in part.names:
        full_name = f"{block}.{name}" if block else name
        label = labels.get(full_name, full_name)
        names.append(name if label == full_name else label)
    return names
