"""A Griffe extension that gives each class in the reference the constructor that it has at run time.

Griffe reads the source, and so cannot see the constructors that Equinox and `NamedTuple` generate.
"""

import inspect
from typing import Any

import griffe

from scripts.site import reference

_SIMPLE = str | int | float | tuple | None
"""The defaults that are worth printing."""


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    if parameter.default is parameter.empty:
        return griffe.Parameter(parameter.name, kind=kind)
    default = repr(parameter.default) if isinstance(parameter.default, _SIMPLE) else "..."
    return griffe.Parameter(parameter.name, kind=kind, default=default)


class Constructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        classes = [item for item in reference.entries().values() if inspect.isclass(item)]
        for kind in classes:
            if f"{kind.__module__}.{kind.__qualname__}" == cls.path and (arguments := reference.constructor(kind)):
                written = cls.members.get("__init__")
                annotations = {each.name: each.annotation for each in written.parameters} if written else {}
                parameters = [_parameter(argument) for argument in arguments]
                for parameter in parameters:
                    parameter.annotation = annotations.get(parameter.name)
                cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
