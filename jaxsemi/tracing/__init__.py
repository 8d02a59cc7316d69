"""A user's function as what it traces to, which is what a fit keeps and what its compiled program is known by."""

from jaxsemi.tracing.advice import INDEX_ADVICE, advising
from jaxsemi.tracing.digest import Identified, is_foreign, trace_now
from jaxsemi.tracing.overrun import refuse_fixed_overrun
from jaxsemi.tracing.traced import Traced, each_traced, unguarded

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
