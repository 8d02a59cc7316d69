"""An estimator that is built on another keeps all of that one's hooks."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import typing

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jaxtyping import ArrayLike
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.engine.frozen import Frozen
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.selection import Selected
from jaxsemi.engine.wrapper import Wrapper, overrides
from jaxsemi.extend import Problem, Table, fit_by_group
from jaxsemi.fitting.by_group import _ByGroup

HOOKS = [
    name
    for name, member in vars(js.Estimator).items()
    if not name.startswith("__") and (isinstance(member, property) or inspect.isfunction(member))
]
FLAGS = ["paddable", "slow_to_compile", "slow_to_run", "uneven", "outside_estimates"]
Y = np.arange(8.0)


class Transparent(Wrapper):
    inner: js.Estimator


class Unusual(js.Estimator):
    """It differs from the default in each hook that every wrapper forwards."""

    shift: ArrayLike = 0.0
    total_weight: ArrayLike = 0.0

    paddable = False
    slow_to_compile = True
    slow_to_run = True
    uneven = True
    outside_estimates = 1

    def estimate(self, data, weights):
        return js.Estimate(weights @ data / weights.sum() + self.shift)

    def root(self, data, weights):
        """`Augmented` asks for one."""

    def shifted(self, shifts):
        return dataclasses.replace(self, shift=shifts[0])

    def bound(self, sampling):
        return dataclasses.replace(self, total_weight=sampling.weights.sum())

    def resample_scale(self, data, sampling):
        return lambda multipliers, normal: data.sum()


WRAPPERS = {
    "plain": (Transparent, Y),
    "Bootstrapped": (js.Bootstrapped, Y),
    "Augmented": (js.Augmented, js.TrialData(Y, Y % 2, Y)),
    "Selected": (lambda inner: Selected(inner, np.array([0])), Y),
    "by group": (lambda inner: _ByGroup(inner, 2, None), (Y, np.arange(8) % 2)),
}


def test_the_hooks_are_found():
    assert {"estimate", "infer", "bound", *FLAGS} <= set(HOOKS)


@pytest.mark.parametrize("hook", HOOKS)
def test_a_wrapper_forwards_every_hook(hook):
    """A new hook on `Estimator` fails here until `Wrapper` forwards it."""
    answer = object()
    is_property = isinstance(vars(js.Estimator)[hook], property)
    seen = []

    def record(*arguments, **keywords):
        seen.append(hook)
        return answer

    members = {"estimate": Unusual.estimate, hook: property(record) if is_property else record}
    wrapper = Transparent(type("Recording", (js.Estimator,), members)())
    result = getattr(wrapper, hook)
    if not is_property:
        parameters = inspect.signature(result).parameters.values()
        result = result(*[Y for parameter in parameters if parameter.default is parameter.empty])
    assert seen == [hook]
    if not hook.startswith("_"):
        assert answer is (result.inner if isinstance(result, Wrapper) else result)
        assert overrides(wrapper, hook)


@pytest.mark.parametrize("hook", [hook for hook in HOOKS if not hook.startswith("_")])
def test_a_frozen_estimator_answers_every_hook_itself(hook):
    """It holds traces and no estimator, so it cannot be a `Wrapper`."""
    assert hook in vars(Frozen)


@pytest.mark.parametrize("name", WRAPPERS)
def test_each_wrapper_keeps_the_hooks(x64, name):
    wrap, data = WRAPPERS[name]
    inner = Unusual()
    wrapper = wrap(inner)
    assert [getattr(wrapper, flag) for flag in FLAGS] == [getattr(inner, flag) for flag in FLAGS]
    assert wrapper.shifted(np.array([2.0])).wrapped.shift == 2
    assert wrapper.resample_scale(data, Sampling(np.ones(8)))(np.ones(8), 0.0) == Y.sum()
    if name != "by group":
        assert wrapper.bound(Sampling(np.ones(8))).wrapped.total_weight == 8


def test_a_frozen_estimator_keeps_the_hooks(x64):
    sampling = Sampling(jnp.ones(8))
    frozen = Frozen.of(Unusual(), Y, sampling)
    assert [getattr(frozen, flag) for flag in FLAGS] == [getattr(Unusual, flag) for flag in FLAGS]
    assert frozen.resample_scale(Y, sampling)(np.ones(8), 0.0) == Y.sum()
    assert frozen.bound(sampling).shifted(jnp.array([2.0])).estimate(Y, sampling.weights).params == Y.mean() + 2


@pytest.mark.slow
def test_refits_by_group_bind_each_group_to_its_own_clusters(x64):
    def moments(theta, row):
        return row["y"] - theta[0], (row["y"] - theta[0]) ** 3

    y = np.random.default_rng(0).exponential(size=120)
    table = Table(pd.DataFrame({"y": y, "ward": np.arange(120) // 3}), ["y"], cluster="ward")
    problem = Problem(js.GMM(moments, [1.0]), {"y": y}, table.sample)
    fit = fit_by_group(problem, np.arange(120) // 70, "GMM", pd.Index(["a", "b"]), js.Fit)
    assert_allclose(fit.problem.refit(np.ones((1, 120)), np.random.default_rng(0))[0], fit.params)


def estimators_of_the_package(base=js.Estimator):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("jaxsemi."):
            yield kind
            yield from estimators_of_the_package(kind)


def names_an_estimator(annotation):
    if isinstance(annotation, type) and issubclass(annotation, js.Estimator):
        return True
    return any(map(names_an_estimator, typing.get_args(annotation)))


def fields_with_an_estimator(kind):
    """Those that are annotated as one, or on which the class calls an estimator's methods."""
    source = "".join(inspect.getsource(base) for base in kind.__mro__ if issubclass(base, js.Estimator))
    methods = "|".join([*HOOKS, "root", "hazard"])
    return [
        field.name
        for field in dataclasses.fields(kind)
        if names_an_estimator(field.type) or re.search(rf"self\.{field.name}\.({methods})\(", source)
    ]


def test_a_field_with_an_estimator_is_found_however_it_is_annotated():
    class Careless(js.Estimator):
        typed: js.Cox | None
        untyped: typing.Any
        times: ArrayLike

        def estimate(self, data, weights):
            return self.untyped.estimate(data, weights)

    assert fields_with_an_estimator(Careless) == ["typed", "untyped"]


@pytest.mark.slow
def test_every_estimator_that_holds_another_is_a_wrapper():
    for module in pkgutil.walk_packages(js.__path__, "jaxsemi."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    holders = {kind: fields_with_an_estimator(kind) for kind in estimators_of_the_package()}
    assert holders[js.Bootstrapped] == ["estimator"]
    careless = [
        kind.__name__
        for kind, fields in holders.items()
        if fields and not (issubclass(kind, Wrapper) and kind.wrapped_field in fields)
    ]
    assert not careless, "These would drop the hooks of the estimator that they hold. Derive them from Wrapper."
