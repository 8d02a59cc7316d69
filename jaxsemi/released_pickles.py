"""Keeps the pickles of the first two releases opening. Nothing else in the package knows their names or fields.

A pickle names each class by its module, so `install` makes the old names lead to today's classes.

- A fit of the second release, commit `117b0a7`, refits as it did, unless it holds a function of the user's that
  now traces differently. It then says that it cannot.
- A fit of the first release, commit `42fabc6`, has its stored numbers. A covariance or nuisance fit that was left to be
  found on demand is still found, if today's estimator reproduces the stored estimates. Other refits raise a `FitError`.
"""

import dataclasses
import functools
import importlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.errors import FitError
from jaxsemi.fitting.building import joint_on_demand
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.row_identity import Digest
from jaxsemi.frames.sample import Sample
from jaxsemi.hazards.fitted_hazard import CumulativeHazard
from jaxsemi.hazards.product_limit import lagged
from jaxsemi.models.capture_recapture.results import CaptureFit
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import MissingCause
from jaxsemi.models.survival.kaplan_meier import KaplanMeierFit
from jaxsemi.results.curve import RatioCurve
from jaxsemi.results.fit import Fit
from jaxsemi.results.joint_problem import JointProblem
from jaxsemi.results.named_vector import ByName
from jaxsemi.results.saved.left_out import LeftOut, NoProblem
from jaxsemi.results.saved.saveable import Saveable
from jaxsemi.results.scales import Chao
from jaxsemi.results.uncertainty import Joint, Positions
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import cumulative_sum

# The old module, today's, and the names that went from one to the other. `Old=New` is a name that changed.
_MOVES = """
eager.binding                     fitting.binding                       Binding
eager.building                    released_pickles                      _joint_later
eager.by_group                    fitting.by_group                      _ByGroup
eager.gmm                         custom.gmm                            GMMFit
eager.hazard_fit                  hazards.hazard_fit                    HazardFit
eager.problem                     released_pickles                      _unpickle=_unpickle_problem Problem=_Methods
engine.m_estimator                engine.closed_form                    ClosedForm
engine.tracing.digest             tracing.identity                      Identified
engine.tracing.separation         tracing.separation                    Separation
engine.tracing.traced             tracing.traced                        Program Traced _traced_again
equations.anchors                 integral.planning                     Plan
equations.fitted_hazard           hazards.fitted_hazard                 CumulativeHazard HazardRatios
equations.latent.estimator        models.latent.estimator               Latent TracedLatent
equations.latent.estimator        models.latent.working                 _log_density
equations.latent.model            models.latent.model                   Model
equations.latent.reading          models.latent.reading                 Cell Index Reading
frames.fingerprint                frames.row_identity                   Digest
frames.risk_model                 hazards.risk_model                    RiskModel
frames.varying                    hazards.varying                       Effect
models.capture_recapture.front    models.capture_recapture.results      CaptureFit
models.measurement_error.front    models.measurement_error.results      MeasurementErrorFit
models.missing_cause.curves       models.missing_cause.results          MissingCauseFit
models.missing_cause.curves       released_pickles                      Hazards=_Hazards
models.survival.estimators        models.survival.curve_estimators      KaplanMeier
results.delta                     released_pickles                      _by_name
results.fit                       results.uncertainty                   Joint
results.freedom                   results.freedom                       _Part=FitLeverage
results.joint                     released_pickles                      _unpickle=_unpickle_joint_problem
results.ratios                    results.fit                           RatioFit
"""

_FIRST_RELEASE_FIELDS = {
    "_problem": "problem",
    "_notes": "notes",
    "_range": "bounds",
    "_quantity": "quantity",
    "_span": "span",
    "_strata": "strata",
}
_CANNOT_REFIT = (
    "This needs a refit, which this fit cannot do: it was pickled by an earlier release, whose estimator does not run "
    "here as it did. Its stored numbers stand. Fit again from the data."
)
_NO_CLUSTER_LABELS = (
    "This fit was pickled by an earlier release, which did not keep the labels of its clusters. So they cannot be "
    "matched with those of another fit. Fit again from the data."
)
_SAME_ANSWER = 1e-6  # relative; well above the solvers' tolerances, and well below any change of method


def install() -> None:
    for line in _MOVES.strip().splitlines():
        old_module, module, *names = line.split()
        for name in names:
            old_name, _, new_name = name.partition("=")
            value = getattr(importlib.import_module(f"jaxsemi.{module}"), new_name or old_name)
            setattr(_module(f"jaxsemi.{old_module}"), old_name, value)
    Saveable.__setstate__ = _set_state  # type: ignore[attr-defined]


def _module(name: str) -> types.ModuleType:
    """The module of that name, which is made empty if the package no longer has it."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name)
    return sys.modules[name]


# Reading a fit's problem. It is stored as a pickle within the pickle, so the fit's numbers load even if it does not.


class _Unread:
    """Takes the place of any class or function, and of whatever that would have made."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        pass

    def __call__(self, *arguments: Any) -> "_Unread":
        return self

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})

    # Pickle fills a dict, a list or a set through these.
    __setitem__ = extend = add = __init__


class _SampleReader(pickle.Unpickler):
    """Reads a problem's sample, and leaves its estimator and functions unread."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("jaxsemi.") and name in ("Sample", "Digest"):
            return Sample if name == "Sample" else Digest
        if module.startswith("jaxsemi.") and name == "_unpickle" and module.endswith("problem"):
            return _without_estimator
        if name == "_make_skeleton_class":  # a class that was pickled by value, whose instances follow
            return lambda *arguments: _Unread
        if module == "builtins" and name == "getattr":
            return lambda owner, name: (
                _Unread() if isinstance(owner, _Unread) or owner is _Unread else getattr(owner, name)
            )
        if module.partition(".")[0] in _LIBRARIES_OF_LABELS:
            return super().find_class(module, name)
        return _Unread


_LIBRARIES_OF_LABELS = {
    "builtins",
    "datetime",
    "dateutil",
    "decimal",
    "numpy",
    "pandas",
    "pyarrow",
    "pytz",
    "uuid",
    "zoneinfo",
}


class _OldProblem(NoProblem):
    """A problem that cannot refit. `pickled` holds its fields."""

    pickled: bytes

    def solve(self, *arguments: Any) -> NoReturn:
        raise FitError(self.reason)

    # The methods that a pickle holds bound to its problem, to find something on demand.
    solve_at = solve

    def _joint(self, *arguments: Any) -> NoReturn:
        self.solve()

    def _nuisance_later(self, *arguments: Any) -> NoReturn:
        self.solve()


class _Methods:
    """Where pickle asks a problem for a bound method, cloudpickle asks its class."""

    solve = Problem.solve
    _joint = _OldProblem._joint  # noqa: SLF001

    def _nuisance_later(self, *arguments: Any) -> Fit:
        return type(self)._nuisance_later(self, *arguments)  # noqa: SLF001


def _without_estimator(pickled: bytes) -> _OldProblem:
    """Read only how the rows were sampled, and keep the bytes so that `_refitted` can try the rest later."""
    fields = _SampleReader(io.BytesIO(pickled)).load()
    error_sd_se = getattr(fields.get("estimator"), "error_sd_se", None)
    outside_estimates = 0 if error_sd_se is None else np.size(error_sd_se)
    problem = _OldProblem(_completed(fields["sample"]), "problems" in fields, outside_estimates, reason=_CANNOT_REFIT)
    problem.pickled = pickled
    return problem


def _completed(sample: Sample) -> Sample:
    """The first release's sample had no fingerprint, and no labels for its clusters."""
    if "fingerprint" in vars(sample):
        return sample
    unknown_labels = None if sample.clusters is None else LeftOut(_NO_CLUSTER_LABELS)
    return Sample(**vars(sample), cluster_labels=unknown_labels)


def _fields(pickled: bytes) -> Options:
    with own_arithmetic():
        return pickle.loads(pickled)


def _unpickle_problem(pickled: bytes) -> Problem | _OldProblem:
    is_of_first_release = b"_binding" not in pickled  # the name of a field that it lacked
    if is_of_first_release:
        return _without_estimator(pickled)
    try:
        with own_arithmetic():
            return Problem(**_fields(pickled))
    except Exception:  # the user's module is gone, or the functions belong to another version of Python or JAX
        return _without_estimator(pickled)


def _unpickle_joint_problem(pickled: bytes) -> JointProblem | _OldProblem:
    try:
        return JointProblem(**_fields(pickled))
    except Exception:
        return _without_estimator(pickled)


def _joint_later(solve: types.MethodType, factor: float, rows: int, positions: Positions) -> Joint:
    """The second release's covariance on demand. `rows` is not needed, but its pickles pass it."""
    problem: Any = solve.__self__
    return joint_on_demand(problem.solve_at, problem.sample, factor, positions)


def _by_name(names: pd.Index, vector: Array) -> dict[Label, Array]:
    """The parameters by name, as a pickled transform asks for them.

    It indexes the vector as the release did, since a transform is recognised by the operations in its trace.
    """
    today = ByName(names, vector)
    blocks = {name: today[name] for name in today if name not in names}
    return blocks | dict(zip(names, vector, strict=True))


# Converting a fit's own attributes to today's.


def _set_state(result: Saveable, state: Options) -> None:
    if "_sample" in state:  # only the first release had it
        state = _from_first_release(type(result), state)
    freedom = state.pop("_freedom", None)
    if freedom is not None and isinstance(state["_joint"], Joint):
        state["_joint"] = state["_joint"]._replace(freedom=freedom)
    result._restore(state)  # noqa: SLF001


def _from_first_release(kind: type, old: Options) -> Options:
    state = {
        _FIRST_RELEASE_FIELDS.get(name, name): value for name, value in old.items() if name not in ("_sample", "_terms")
    }
    for field in dataclasses.fields(kind):
        if field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            state.setdefault(field.name, LeftOut(_CANNOT_REFIT))
    state["problem"].sample = _completed(old["_sample"])  # this copy was read whole, whatever its labels are
    if issubclass(kind, RatioCurve):
        del state["bounds"]  # it inherited those of a probability, and never used them
    if issubclass(kind, KaplanMeierFit):
        state["cohort"] = LeftOut(_CANNOT_REFIT, {"labels": pd.Index(["all"], name="group"), "grouped": False})
    if issubclass(kind, CaptureFit):
        state["scales"] = {state["params"].index[-1]: Chao(state["diagnostics"]["seen"])}

    # What the first release left to be found on demand is a `functools.partial`. Its arguments go to today's function.
    problem = state["problem"]
    params = state["params"].to_numpy()
    se = state["se"].to_numpy()
    if not isinstance(state["_joint"], Joint):
        [factor] = state["_joint"].args
        state["_joint"] = functools.partial(_first_release_joint, problem, params, se, factor)
    parts = state["nuisance"].data
    for name, part in parts.items():
        if not isinstance(part, Fit):
            parts[name] = functools.partial(_first_release_nuisance, problem, params, *part.args)
    return state


def _first_release_joint(
    old: _OldProblem, params: np.ndarray, se: np.ndarray, factor: float, positions: Positions
) -> Joint:
    joint = _refitted(old, params, lambda problem: joint_on_demand(problem.solve_at, problem.sample, factor, positions))
    _require_same(np.sqrt(np.diag(joint.cov)), se[positions])
    return joint


def _first_release_nuisance(old: _OldProblem, params: np.ndarray, part: str, method: str, names: list[str]) -> Fit:
    return _refitted(old, params, lambda problem: problem.nuisance_fit(part, method, names, problem.solve()))


def _refitted(old: _OldProblem, params: np.ndarray, find: Callable[[Problem], Any]) -> Any:
    """What `find` gives for today's form of the problem, if that has the stored estimates."""
    try:
        fields = _fields(old.pickled)
        _fill_defaults(fields["estimator"])
        fields["sample"] = dataclasses.replace(old.sample, cluster_labels=None)
        problem = Problem(**fields)
        _require_same(np.asarray(problem.solve(joint=False).estimate), params)
        return find(problem)
    except Exception as error:
        raise FitError(_CANNOT_REFIT) from error


def _require_same(found: np.ndarray, stored: np.ndarray) -> None:
    rounding = _SAME_ANSWER**2 * np.nanmax(np.abs(stored), initial=0)
    if not np.allclose(found, stored, rtol=_SAME_ANSWER, atol=rounding, equal_nan=True):
        raise FitError(_CANNOT_REFIT)


def _fill_defaults(estimator: object) -> None:
    """Give an estimator, and those within it, the settings that were added since."""
    if isinstance(estimator, eqx.Module):
        for field in dataclasses.fields(estimator):
            _fill_defaults(vars(estimator).setdefault(field.name, field.default))


class _Hazards(Wrapper):
    """The first release's baseline hazard and incidence, with missing causes.

    Its incidence took survival to be exp(−Λ), where today's takes the product of 1 − dΛ.
    """

    wrapped_field: ClassVar[str] = "estimator"

    estimator: MissingCause
    times: Float[ArrayLike, " t"]
    profiles: Float[ArrayLike, "k p"]
    stratum: Int[ArrayLike, ""]
    incidence: bool = eqx.field(static=True)
    competing: bool = eqx.field(static=True)

    def estimate(self, data: MissingCauseData, weights: Float[Array, " n"]) -> Estimate:
        offsets = jnp.zeros(jnp.shape(self.profiles)[0])
        curves = CumulativeHazard(self.estimator, self.times, self.profiles, offsets, self.stratum)
        if not self.incidence:
            return curves.estimate(data, weights)
        fit = self.estimator.fit(data, weights)
        time, jumps = curves.jumps(fit.hazard, data)
        jumps_of_all_causes = jumps
        if self.competing:
            other = fit.competing.likelihood.root()
            jumps_of_all_causes = jumps + curves.jumps(fit.competing.hazard(other.x, other.status), data)[1]
        survival_before = jnp.exp(-lagged(cumulative_sum(jumps_of_all_causes), 0.0))
        return Estimate(curves.summed(time, survival_before * jumps), fit.estimate.status)
