"""Names for the loose types that recur.

Frames and pytrees are `Any`: Polars is optional, and Python's types cannot describe a pytree.
"""

from collections.abc import Callable, Hashable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

# What users pass to an eager fit.
Frame: TypeAlias = Any
"""A pandas or Polars frame, or a dict of columns. A user's own equation may also take a pytree of arrays."""
ColumnOrValues: TypeAlias = Hashable | ArrayLike | None
"""The name of a column, a value for each row, or None."""
Label: TypeAlias = Any
"""What names a column, a parameter, a level or a cause: text, a number or a tuple.

It is not `Hashable`, since a checker would then refuse a user's `dict[str, Fit]` for a `Mapping[Label, Fit]`.
"""
Numbers: TypeAlias = Any
"""A number or several, in a list, an array, a Series or a dict by label; or None where they are optional.

Which of these an argument takes, and how deeply nested, is for the function that reads it to check.
"""
Profiles: TypeAlias = Mapping[Label, Any] | ArrayLike
"""Values of the covariates by name, in a dict, a Series or a frame."""

# The pure level.
Data: TypeAlias = Any
"""A pytree of arrays whose first axis counts the rows."""
DataRow: TypeAlias = Any
"""One row of such a pytree."""
Params: TypeAlias = Any
"""Parameters in the user's own form: an array, or a dict of arrays."""
Tree: TypeAlias = Any
"""Any other pytree, or a node of one."""
Function: TypeAlias = Callable[..., Any]

# Plumbing.
ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`."""
Options: TypeAlias = dict[str, Any]
"""Values of mixed types by name, such as keyword arguments on their way to a call."""
