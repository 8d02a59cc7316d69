"""Reading a user's function from its trace: the list of JAX's primitives that it applies to its arguments.

`steps` writes a trace out as one list, and `flow` says which of its values depend on which. A fit keeps its function
as a `Traced`, which `evaluate` runs. `identity` says when two functions are the same.
"""

from jaxsemi.tracing.advice import INDEX_ADVICE, advising
from jaxsemi.tracing.identity import Identified, is_foreign
from jaxsemi.tracing.overrun import refuse_fixed_overrun
from jaxsemi.tracing.traced import Traced, each_traced, trace_now, unguarded

__all__ = [
    "INDEX_ADVICE",
    "Identified",
    "Traced",
    "advising",
    "each_traced",
    "is_foreign",
    "refuse_fixed_overrun",
    "trace_now",
    "unguarded",
]
