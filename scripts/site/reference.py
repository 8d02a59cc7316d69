"""What the reference shows of each name. A line `::: jaxsemi.name` in a page of docs/reference/ lists that name."""

import dataclasses
import functools
import inspect
import json
import pkgutil
import re
from pathlib import Path
from typing import Any

import jaxsemi as js

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
ENTRY = re.compile(r"^::: ([\w.]+)$", re.MULTILINE)

# Of these classes only some members are promised. The rest serve the library itself.
PROMISED = {
    js.Estimator: {"estimate"},
    js.extend.Problem: {"solve", "fit", "nuisance_fit", "in_order_of", "padded"},
    js.extend.Sample: {"case_weights", "observations", "independent_units", "count", "require_more_than"},
    js.extend.Table: {"numbers", "binary", "labels", "check", "complete_in"},
    js.extend.Terms: {"at"},
}
# A user is given these or subclasses them, so their constructors are not promised. Nor is that of any `Fit`.
NEVER_BUILT = {
    js.Bootstrap,
    js.EstimatedWeights,
    js.Estimator,
    js.SampleSize,
    js.Solution,
    js.StratifiedMixture,
    js.Study,
    js.StudyGrid,
    js.extend.Sample,
    js.extend.Terms,
    js.laws.Law,
    js.learners.Learner,
}


@functools.cache
def entries() -> dict[str, Any]:
    """Everything that the reference lists, by its dotted name."""
    names = [name for page in sorted(FOLDER.glob("*.md")) for name in ENTRY.findall(page.read_text(encoding="utf-8"))]
    return {name: pkgutil.resolve_name(name) for name in names}


def _is_documented_method(member: Any) -> bool:
    """A property counts too, cached or not."""
    function = getattr(member, "fget", None) or getattr(member, "func", None) or member
    return inspect.isfunction(function) and bool(function.__doc__)


def members(kind: type) -> list[str]:
    """The promised methods of a class. Those that it inherits are included, unless their class has its own entry."""
    if kind not in PROMISED and hasattr(kind, "infer"):
        return []  # a pure estimator is only built and called
    listed_bases = [base for base in kind.__mro__[1:] if base in entries().values()]
    shown_elsewhere = {ancestor for base in listed_bases for ancestor in base.__mro__}
    owners = [
        owner for owner in kind.__mro__ if owner.__module__.startswith("jaxsemi") and owner not in shown_elsewhere
    ]
    documented = [name for owner in owners for name, member in vars(owner).items() if _is_documented_method(member)]
    return [name for name in dict.fromkeys(documented) if name[0] != "_" and name in PROMISED.get(kind, [name])]


def constructor(kind: type) -> list[inspect.Parameter] | None:
    """The arguments with which a user builds a class, or None if no user does."""
    if kind in NEVER_BUILT or issubclass(kind, js.Fit | js.Status | Exception):
        return None
    is_dataclass = dataclasses.is_dataclass(kind)
    hidden = ["self", *(field.name for field in dataclasses.fields(kind) if not field.repr)] if is_dataclass else []
    parameters = inspect.signature(kind.__init__ if is_dataclass else kind).parameters.values()
    return [each for each in parameters if each.name not in hidden and each.name[0] != "_"]


def with_options(page: str) -> str:
    """The page, with mkdocstrings' options under each entry."""

    def entry(line: re.Match[str]) -> str:
        name = line[1]
        item = entries()[name]
        short_name = name.partition(".")[2]
        options: dict[str, Any] = {"heading": short_name, "toc_label": short_name}
        if inspect.isclass(item):
            options["members"] = options["inherited_members"] = members(item) or False
            options["merge_init_into_class"] = constructor(item) is not None
            options["show_bases"] = any(base in entries().values() for base in item.__bases__)
        return f"{line[0]}\n    options: {json.dumps(options)}"

    return ENTRY.sub(entry, page)
