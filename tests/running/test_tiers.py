"""Which tier runs, and that users cannot tell."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsemi as js
from benchmarks import waiting
from jaxsemi.running import direct, tiers
from jaxsemi.running.direct import NeedsCompiler, run_directly
from jaxsemi.running.tiers import ALWAYS_COMPILE, run_small

Y = np.array([2.0, 3, 7, 4, 9, 5] * 4)


@pytest.fixture(autouse=True)
def default_setting(monkeypatch):
    monkeypatch.delenv(ALWAYS_COMPILE, raising=False)


def mean_of(transform, y=Y):
    return js.m_estimate(lambda mean, row: transform(row["y"]) - mean, {"y": y}, 0.0).params.item()


@pytest.mark.parametrize("name", waiting.SMALL_FITS)
@pytest.mark.slow
def test_a_small_fit_compiles_nothing_and_always_gives_the_same_bits(name, compilations):
    work = waiting.small_fit(name, js.sample(waiting.SMALL_FITS[name][0], 150))
    compilations.clear()
    first, again = work(), work()
    direct.PLANS.clear()
    assert first.equals(again)
    assert first.equals(work())
    assert "compiled" not in compilations


@pytest.mark.slow
def test_an_analysis_and_its_contrasts_compile_nothing(compilations):
    df = waiting.trial_frame()
    waiting.analysis(df)()
    fit = js.cox(df, "age + cd40", time="days", event="event", small_sample="leverage")
    fit.transform(lambda beta: jnp.exp(beta["age"] - 3 * beta["cd40"]))
    assert set(compilations) == {"planned"}


@pytest.mark.parametrize(
    ("value", "tier"), [("1", "compiled"), ("true", "compiled"), ("0", "planned"), ("", "planned")]
)
@pytest.mark.slow
def test_one_setting_forces_the_compiler(value, tier, monkeypatch, compilations):
    monkeypatch.setenv(ALWAYS_COMPILE, value)
    power = 11 + len(value) + len(tier)  # a program that no other test has made
    assert mean_of(lambda y: y**power) == pytest.approx(np.mean(Y**power))
    assert set(compilations) == {tier}


@pytest.mark.slow
def test_many_rows_are_not_traced_for_numpy(compilations):
    assert mean_of(jnp.cbrt, np.resize(Y, 12_000)) == pytest.approx(np.cbrt(Y).mean())
    assert set(compilations) == {"compiled"}


WITHOUT_A_RULE = {
    "primitive": lambda y: lax.bessel_i0e(y),
    "in a loop": lambda y: lax.fori_loop(0, 2, lambda _, y: lax.bessel_i0e(y), y),
    "in a branch not taken": lambda y: lax.cond(y.sum() < 0, lax.bessel_i0e, jnp.sin, y),
    "complex numbers": lambda y: jnp.abs(y + 1j),
    "half precision": lambda y: y.astype(jnp.bfloat16).astype(float),
    "random numbers": lambda y: y + jax.random.uniform(jax.random.key(0)),
    "another reduction": lambda y: y + lax.reduce(y.ravel(), 1.0, lambda a, b: a * b / 2, (0,)),
    "a function of each entry": lambda y: y.ravel().at[0].apply(jnp.sin).reshape(y.shape),
}


@pytest.mark.parametrize("name", WITHOUT_A_RULE)
@pytest.mark.slow
def test_a_step_without_a_rule_sends_the_program_to_the_compiler_in_silence(name, recwarn, capfd):
    function = WITHOUT_A_RULE[name]
    with jax.enable_x64(True):
        with pytest.raises(NeedsCompiler):
            run_directly(function, Y)
        expected = np.mean(np.asarray(jax.jit(jax.vmap(function))(Y)))
    assert mean_of(function) == pytest.approx(expected)
    assert not recwarn
    assert capfd.readouterr() == ("", "")


def test_a_step_that_nothing_reads_needs_no_rule(x64):
    assert_array_equal(run_directly(lambda y: (lax.bessel_i0e(y), -y)[1], Y), -Y)


def test_a_setting_that_the_rule_does_not_know_is_left_to_the_compiler(x64):
    with pytest.raises(NeedsCompiler):
        run_directly(lambda k: lax.mul(k, k, out_dtype=np.int32), np.int8(100))


def test_debug_print_still_prints(capfd):
    run_small(lambda y: jax.debug.print("seen {}", y[0]) or y, "small fit", Y)
    jax.effects_barrier()
    assert "seen 2" in capfd.readouterr().out


def test_jax_can_still_hunt_for_nans():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        run_small(jnp.log, "small fit", -Y)


def count_to(end):
    return lax.while_loop(lambda k: k < end, lambda k: k + 1, 0)


TOO_MUCH = {
    "a huge array": (lambda y: jnp.sum(y[:, None] < y), np.arange(4000.0), 4000 * 3999 / 2),
    "a long scan": (lambda k: lax.fori_loop(0, 10**6, lambda _, total: total + k, 0), np.int64(2), 2 * 10**6),
    "a loop that goes on": (count_to, np.int64(10**7), 10**7),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_too_much_work_is_compiled(name, x64, monkeypatch):
    monkeypatch.setattr("jaxsemi.running.planner._MOST_LOOP_WORK", 1e7)
    function, argument, expected = TOO_MUCH[name]
    with pytest.raises(NeedsCompiler):
        run_directly(function, argument)
    assert run_small(function, "small fit", argument) == expected
    assert run_directly(count_to, np.int64(9)) == 9  # giving up once is not remembered


def test_results_share_no_memory_with_the_arguments_or_the_plan(x64):
    def function(y):
        return y, y[1:], jnp.arange(3.0)

    y = Y.copy()
    for result in run_directly(function, y):
        result[:] = -1
    assert_array_equal(y, Y)
    assert_array_equal(run_directly(function, y)[2], [0, 1, 2])


def test_numpy_s_warnings_and_errors_stay_off(x64):
    with np.errstate(all="raise"):
        assert np.isnan(run_directly(lambda y: jnp.log(-y) + 1 / jnp.zeros(()), Y)).all()
        assert np.geterr()["invalid"] == "raise"


def test_a_plan_follows_jax_s_settings(x64):
    def function(y):
        return y[:, None] * y

    run_directly(function, Y)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        run_directly(function, Y)


@pytest.mark.slow
def test_fits_in_threads_agree_and_put_back_the_threads_of_blas():
    frame = pd.DataFrame({"t": Y, "d": 1, "x": np.cos(np.arange(len(Y)))})
    estimates = []

    def work():
        estimates.extend(js.cox(frame, "x", time="t", event="d").params.item() for _ in range(5))

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        threads = [threading.Thread(target=work) for _ in range(4)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
        assert threadpoolctl.threadpool_info() == before
    assert estimates == 20 * estimates[:1]


def test_an_eager_call_under_a_trace_goes_to_jax(x64):
    with pytest.raises(NeedsCompiler):
        jax.jit(lambda y: run_directly(jnp.sin, y))(Y)
    assert_allclose(tiers.run_small(jnp.sin, "small fit", jnp.asarray(Y)), np.sin(Y))
