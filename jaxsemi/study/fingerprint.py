"""What a study's functions compute, as digests that can be compared with a later run's."""

import dataclasses
import dis
import functools
import hashlib
import platform
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxsemi_kernels
from jaxsemi.engine.tracing import Identified
from jaxsemi.engine.tracing.digest import digest_of
from jaxsemi.study.program import Program
from jaxsemi.study.records import Traces

_CONSTANTS = (str, bytes, bool, int, float, complex, np.generic, type(None))


@functools.cache
def _own_source() -> str:
    """The version number would miss a change between releases."""
    packages = Path(__file__).parents[1], Path(jaxsemi_kernels.__file__).parent
    sources = [path.read_bytes() for package in packages for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _software() -> str:
    """All that may change a trace, or the last digit of a constant in it, while the user's code stays the same."""
    processor = digest_of([platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")])[:8]
    versions = f"jax {jax.__version__}, jaxlib {jaxlib.__version__}, numpy {np.__version__}"
    return (
        f"jaxsemi {_own_source()}, {versions}, Python {platform.python_version()}, {jax.default_backend()} {processor}"
    )


def _names_in(code: types.CodeType, *operations: str) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    return own.union(*(_names_in(inner, *operations) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _reads(function: types.FunctionType) -> dict[str, Any]:
    """The constants and neighbouring functions that it reads from outside. A list or a dict may only be its log."""
    code = function.__code__
    values = {name: function.__globals__.get(name) for name in _names_in(code, "LOAD_GLOBAL")}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        values[name] = None if cell == types.CellType() else cell.cell_contents
    written = _names_in(code, "STORE_GLOBAL", "STORE_DEREF")
    return {
        name: value
        for name, value in sorted(values.items())
        if name not in written
        and (
            isinstance(value, (*_CONSTANTS, tuple, np.ndarray, functools.partial))
            or (isinstance(value, types.FunctionType) and value.__module__ == function.__module__)
        )
    }


def _describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """A trace where there is one, and otherwise the Python code and settings."""
    if isinstance(value, Identified):
        return value.lasting
    if isinstance(value, _CONSTANTS) or id(value) in within:
        return repr(value) if isinstance(value, _CONSTANTS) else "itself"
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        return value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    parts: Any
    if isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, types.FunctionType):
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, _reads(value)]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [type(value).__qualname__, *(getattr(value, field.name, None) for field in dataclasses.fields(value))]
    elif isinstance(value, Mapping | list | tuple | frozenset):
        parts = value.items() if isinstance(value, Mapping) else value
        parts = sorted(parts, key=repr) if isinstance(value, frozenset) else parts
    else:
        return type(value).__qualname__
    return [_describe(part, (*within, id(value))) for part in parts]


def traces_of(program: Program) -> Traces:
    """Of an `identified` program."""
    parts = {"the generator": [program.generate, program.as_frame]}
    parts |= {f"the estimator {name!r}": [fit] for name, fit in program.estimators}
    return {_software(): {name: digest_of(_describe(part)) for name, part in parts.items()}}
