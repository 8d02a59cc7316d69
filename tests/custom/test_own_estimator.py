"""`js.fit` fits the estimator that it is given, or says why it cannot."""

import dataclasses
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.engine.data_class import data_class_of

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"y": rng.normal(1, 1, 80), "time": rng.exponential(size=80), "event": 1.0})
ARRAYS = {"y": FRAME.y.to_numpy()}

PUBLIC = [each for each in vars(js).values() if isinstance(each, type) and issubclass(each, js.Estimator)]
TAKE_ANY_COLUMNS = {js.CrossFitted, js.Reweighted, js.Estimator, js.MEstimator, js.GMM, js.Latent, js.Bootstrapped}
TAKE_A_DATA_CLASS = [each for each in PUBLIC if each not in TAKE_ANY_COLUMNS]


def mean(theta, row):
    return row["y"] - theta


def two_moments(theta, row):
    return row["y"] - theta[0], (row["y"] - theta[0]) ** 3


def hump(theta, row):
    """From −2, Newton's method is drawn to the turning point at −1. The root is near 2.2."""
    return theta**3 - 3 * theta - 3 - row["y"]


def fading(theta, row):
    """The root is the mean. From well above it, Newton's method follows the equation as it fades to 0."""
    return (row["y"] - theta) * jnp.exp(-theta)


def assert_same_as_pure(estimator):
    fit = js.fit(estimator, FRAME)
    pure = estimator(ARRAYS)
    assert_allclose(fit.params, pure.estimate, rtol=1e-7)
    assert_allclose(fit.se, pure.standard_error, rtol=1e-7)
    return fit


def test_every_setting_is_accounted_for():
    """A new setting must be passed on in `fit_m_estimator` or `fit_gmm`, and tested here."""
    m_settings = {"equation", "init", "nuisance", "solve", "smooth", "fallback", "minimum"}
    assert set(inspect.signature(js.MEstimator.__init__).parameters) == {"self", *m_settings}
    gmm_settings = {"moments", "init", "method", "first_weight", "smooth", "fallback"}
    assert {field.name for field in dataclasses.fields(js.GMM)} == {"_sampling", *gmm_settings}


@pytest.mark.parametrize("kind", [js.MEstimator, js.GMM])
def test_smooth_is_honoured(x64, kind):
    def huber(theta, row):
        return jnp.clip(row["y"] - theta, -0.3, 0.3)

    fit = js.fit(kind(huber, 1.0, smooth=True), FRAME)
    assert fit.problem.estimator.smooth
    assert "induced smoothing" in str(fit)
    assert not js.fit(kind(huber, 1.0), FRAME).problem.estimator.smooth


@pytest.mark.parametrize("kind", [js.MEstimator, js.GMM])
def test_fallback_is_honoured(x64, kind):
    with pytest.raises(js.FitError, match="has fallback=False, and fallback=True may find a root"):
        js.fit(kind(fading, 4.0, fallback=False), FRAME)
    with pytest.raises(js.FitError):
        js.fit(kind(hump, -2.0, fallback=False), FRAME)
    fit = js.fit(kind(hump, -2.0, fallback=True), FRAME)
    assert hump(fit.params.item(), FRAME).mean() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("kind", [js.MEstimator, js.GMM])
def test_without_a_setting_the_wider_search_follows_a_failure(x64, kind):
    fit = js.fit(kind(hump, -2.0), FRAME)
    assert hump(fit.params.item(), FRAME).mean() == pytest.approx(0, abs=1e-8)
    assert fit.problem.estimator.fallback


def test_gmm_starts_from_its_fallback_even_where_init_would_do(x64):
    assert js.fit(js.GMM(two_moments, [1.0], fallback=True), FRAME).problem.estimator.fallback


@pytest.mark.slow
def test_the_other_settings_of_gmm_are_honoured(x64):
    weighted = assert_same_as_pure(js.GMM(two_moments, [1.0], first_weight=np.diag([1e-6, 1])))
    iterated = assert_same_as_pure(js.GMM(two_moments, [1.0], "iterated"))
    assert weighted.params.item() != pytest.approx(iterated.params.item(), rel=1e-6)


@pytest.mark.slow
def test_the_other_settings_of_an_m_estimator_are_honoured(x64):
    near = FRAME.y.mean() + 0.001
    assert assert_same_as_pure(js.MEstimator(mean, near, solve=False)).params.item() == near

    both = js.stack(a=lambda theta, row: row["y"] - theta["a"], b=lambda theta, row: row["y"] ** 2 - theta["b"])
    assert list(js.fit(js.MEstimator(both, {"a": 0, "b": 0}, nuisance=["a"]), FRAME).nuisance) == ["a"]

    with pytest.raises(js.FitError, match="No minimum"):
        js.fit(js.MEstimator(mean, 0.0, minimum=True, fallback=False), FRAME)


@pytest.mark.parametrize("kind", TAKE_A_DATA_CLASS, ids=lambda kind: kind.__name__)
def test_a_built_in_estimator_names_its_data_class_and_its_front_end(x64, kind):
    estimator = object.__new__(kind)  # the refusal comes before any setting is read
    wanted = data_class_of(estimator)
    assert getattr(js, wanted.__name__) is wanted
    for call in (lambda: js.fit(estimator, FRAME), lambda: js.fit(estimator, ARRAYS), lambda: estimator(ARRAYS)):
        with pytest.raises(
            TypeError, match=rf"{kind.__name__} takes its arrays as jaxsemi\.{wanted.__name__}"
        ) as error:
            call()
        front_end = re.search(r"name the columns in jaxsemi\.(\w+)", str(error.value))[1]
        assert inspect.isfunction(getattr(js, front_end))


def test_a_wrapped_estimator_names_its_data_class_too():
    with pytest.raises(TypeError, match=r"Cox takes its arrays as jaxsemi\.SurvivalData.*jaxsemi\.cox"):
        js.fit(js.Bootstrapped(js.Cox()), FRAME)


@pytest.mark.slow
def test_a_built_in_estimator_is_fitted_to_its_data_class():
    tied = FRAME.assign(time=FRAME.time.round(1) + 1)
    fit = js.fit(js.Cox("breslow"), js.SurvivalData(tied.time, tied.event, tied[["y"]].to_numpy()))
    assert_allclose(fit.params, js.cox(tied, "y", time="time", event="event", ties="breslow").params)


@pytest.mark.slow
def test_a_subclass_with_its_own_estimate_may_read_a_frame():
    class FromColumns(js.Cox):
        def estimate(self, data, weights):
            return super().estimate(js.SurvivalData(data["time"], data["event"], data["y"][:, None]), weights)

    assert_allclose(js.fit(FromColumns(), FRAME).params, js.cox(FRAME, "y", time="time", event="event").params)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda estimator: js.stack(b=estimator),
        js.coupled,
        lambda estimator: js.m_estimate(estimator, FRAME, 0),
        lambda estimator: js.minimize(estimator, FRAME, 0),
        lambda estimator: js.gmm(estimator, FRAME, 0),
        lambda estimator: js.solve(estimator, ARRAYS, 0),
    ],
)
def test_an_estimator_is_no_equation(x64, misuse):
    for estimator in (js.Cox(), js.Cox, js.MEstimator(mean, 0.0)):
        with pytest.raises(TypeError, match=r"(Cox|MEstimator) is a whole estimator.*jaxsemi\.joint"):
            misuse(estimator)
    with pytest.raises(TypeError, match=r"An equation is a function.*not a str"):
        misuse("y ~ x")


def test_only_a_root_can_be_augmented():
    with pytest.raises(TypeError, match=r"root of one equation.*not a function"):
        js.Augmented(mean)


def test_the_frame_may_be_called_df(x64):
    def squares(theta, row):
        return (row["y"] - theta) ** 2

    fits = [
        js.m_estimate(mean, df=FRAME, init=0),
        js.gmm(mean, df=FRAME, init=0),
        js.minimize(squares, df=FRAME, init=0),
        js.fit(js.MEstimator(mean, 0.0), df=FRAME),
    ]
    assert_allclose([fit.params.item() for fit in fits], FRAME.y.mean())


def test_an_m_estimator_is_built_and_fitted_without_the_64_bit_setting():
    estimator = js.MEstimator(mean, FRAME.y.mean(), solve=False)
    assert js.fit(estimator, FRAME).params.item() == FRAME.y.mean()  # which 32 bits would have rounded
    with pytest.raises(RuntimeError, match="64-bit"):
        estimator(ARRAYS)
