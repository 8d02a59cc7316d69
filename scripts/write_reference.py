"""Write docs/api.md from the docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

import jaxsemi as js
import jaxsemi_kernels
from jaxsemi.results.saved.saveable import Saveable

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "api.md"
OPENING = """# Reference

Written from the docstrings by `python scripts/write_reference.py`. Names belong to `jaxsemi`, and those under `kernels`
to `jaxsemi_kernels`. `jaxsemi.__version__` is the version.

Call a pure estimator as `estimator(data, weights=, freq_weights=, cluster=)` for a `Solution`."""

# Of these classes only some members are promised. The rest serve the library itself.
PROMISED = {
    js.Estimator: {"estimate"},
    js.extend.Problem: {"solve", "fit", "nuisance_fit", "in_order_of", "padded"},
    js.extend.Sample: {"case_weights", "observations", "independent_units", "count", "require_more_than"},
    js.extend.Table: {"numbers", "binary", "labels", "check", "complete_in"},
    js.extend.Terms: {"at"},
}


def _signature(name: str, function: Any, hidden: Container[str] = ()) -> str:
    """Without annotations, which the source has."""

    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        simple = parameter.default is parameter.empty or isinstance(parameter.default, str | int | float | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=parameter.default if simple else Ellipsis)

    parameters = inspect.signature(function).parameters.values()
    shown = [
        plain(each) for each in parameters if each.name != "self" and each.name[0] != "_" and each.name not in hidden
    ]
    return f"{name}{inspect.Signature(shown)}".replace("=Ellipsis", "=...")


def _prose(item: Any) -> str:
    """The docstring, with its sections as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(item.__doc__ or ""))
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^(Args:\n|Attributes:\n|Returns:\n {4})", "", text, flags=re.MULTILINE)


def _members(kind: type) -> list[str]:
    lines = []
    inherited = vars(Saveable) if Saveable in kind.__bases__ else {}
    for name, member in {**vars(kind), **inherited}.items():
        target = getattr(member, "fget", None) or getattr(member, "func", None) or member
        if (
            not name.startswith("_")
            and name in PROMISED.get(kind, [name])
            and inspect.isfunction(target)
            and target.__doc__
        ):
            heading = _signature(name, target) if target is member else name
            lines.append(f"**`{heading}`**: {_prose(target)}")
    return lines


def _entry(name: str, item: Any, *, built_by_users: bool = True) -> str:
    is_class = inspect.isclass(item)
    has_fields = is_class and (dataclasses.is_dataclass(item) or hasattr(item, "_fields"))
    parts = [f"### `{name}`"]
    if built_by_users and dataclasses.is_dataclass(item):
        hidden = [field.name for field in dataclasses.fields(item) if not field.repr]
        parts.append(f"`{_signature(name, item.__init__, hidden)}`")
    elif not is_class or (built_by_users and (has_fields or item in PROMISED)):
        parts.append(f"`{_signature(name, item)}`")
    parts.append(_prose(item))
    # A pure estimator is only built and called; its methods are the engine's business.
    has_members = is_class and (item in PROMISED or not hasattr(item, "infer"))
    return "\n\n".join(parts + (_members(item) if has_members else []))


def _descendants(kind: type) -> list[type]:
    ours = [child for child in kind.__subclasses__() if child.__module__.startswith("jaxsemi.")]
    return [each for child in ours for each in [child, *_descendants(child)]]


def reference() -> str:
    returned = {
        js.Fit,
        js.Solution,
        js.Study,
        js.Bootstrap,
        js.EstimatedWeights,
        js.SampleSize,
        js.StratifiedMixture,
        js.StudyGrid,
        *_descendants(js.Fit),
    }
    public = {
        name: getattr(js, name) for name in sorted(js.__all__) if name not in ("extend", "laws", "learners", "plot")
    }
    route = {name: getattr(js.extend, name) for name in js.extend.__all__}
    never_built = {js.Estimator, js.extend.Sample, js.extend.Terms}
    sections = {
        "Functions": [_entry(name, item) for name, item in public.items() if not inspect.isclass(item)],
        "Classes": [
            _entry(name, item, built_by_users=item not in never_built)
            for name, item in public.items()
            if inspect.isclass(item) and item not in returned
        ],
        "Results": [
            _entry(kind.__name__, kind, built_by_users=False) for kind in sorted(returned, key=lambda k: k.__name__)
        ],
        "Adding a family": [
            "`extend.CurveFit` is `CurveFit`, above. [Here](../architecture.md#adding-a-family) is the route.",
            *(
                _entry(f"extend.{name}", item, built_by_users=item not in never_built)
                for name, item in route.items()
                if item not in returned
            ),
        ],
        "Laws": [
            _entry(f"laws.{name}", getattr(js.laws, name), built_by_users=name != "Law") for name in js.laws.__all__
        ],
        "Learners": [_entry(f"learners.{name}", getattr(js.learners, name)) for name in js.learners.__all__],
        "Plots": [_entry(f"plot.{name}", getattr(js.plot, name)) for name in js.plot.__all__],
        "Kernels": [_entry(f"kernels.{name}", getattr(jaxsemi_kernels, name)) for name in jaxsemi_kernels.__all__],
    }
    return (
        "\n\n".join([OPENING, *("\n\n".join([f"## {title}", *entries]) for title, entries in sections.items())]) + "\n"
    )


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
