"""Recognise a learner that is trained inside an estimator, whose derivative then runs through the optimiser."""

from jaxsemi.engine.estimator import Estimator
from jaxsemi.tracing import each_traced
from jaxsemi.tracing.jaxprs import has_own_derivative, nested
from jaxsemi_kernels.jax_internals import JaxprEqn, scan_counts

_LEAST_STEPS = 50
"""An optimiser takes more than this, and the engine's own loops take fewer."""

TRAINING_ADVICE = (
    "The function has a long loop, which autodiff follows step by step. If that trains a learner, use "
    "jaxsemi.cross_fit, which holds the predictions fixed. If it solves an equation, use jaxsemi_kernels.find_root."
)


def _is_long_iteration(equation: JaxprEqn) -> bool:
    """Whether it is a loop of many steps that all read the same inputs, as gradient descent reads its data."""
    if equation.primitive.name != "scan":
        return False
    constants, _ = scan_counts(equation)
    return constants > 0 and equation.params["length"] >= _LEAST_STEPS


def may_train(fitted: Estimator) -> bool:
    """Whether autodiff passes through such a loop in the estimator's traced functions."""
    programs = [each.program.steps for each in each_traced(fitted)]
    steps = [step for program in programs if program is not None for step in program.steps]
    followed = [step.equation for step in steps if not has_own_derivative(step.equation)]
    return any(_is_long_iteration(inner) for equation in followed for inner in nested(equation))
