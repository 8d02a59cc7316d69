import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.from_definition import awkward_sampling, clustered_cov, doubly_robust_shares, mgus2, root

ROLES = {"time": "time", "cause": "cause", "of_interest": 1}


@pytest.mark.parametrize(
    ("options", "estimate", "se"),
    [
        # cmprsk::crr(months, cause, cbind(age, sex == "M"), failcode =, cengroup =, gtol = 1e-12)
        ({"of_interest": 1}, [-0.01733815321938, -0.260038237828], [0.00573710324168, 0.185681034794]),
        ({"of_interest": 2}, [0.05858440040546, 0.370796845905], [0.00367941920119, 0.066789463786]),
        ({"of_interest": 1, "censoring_by": "sex"}, [-0.01732666808819, -0.235154341221], [0.005722108, 0.184904209]),
    ],
)
def test_mgus2_against_cmprsk(options, estimate, se):
    fit = js.fine_gray(mgus2(), "age + sex", time="months", cause="cause", **options)
    assert_allclose(fit.params, estimate, rtol=0, atol=1e-8)
    # Its term for the censoring weights is not their exact derivative, to which the test below holds ours.
    assert_allclose(fit.se, se, rtol=3e-3 if "censoring_by" in options else 3e-4)


def test_the_incidence_against_cmprsk():
    fit = js.fine_gray(mgus2(), "age + sex", time="months", cause="cause", of_interest=2)
    curves = fit.cumulative_incidence({"age": 70, "sex": ["F", "M"]}, [60, 240])
    # predict(crr(...), rbind(c(70, 0), c(70, 1)))
    assert_allclose(curves.params, [0.229669442083, 0.314815122926, 0.672735648928, 0.801782401416], rtol=1e-8)


def awkward(n=150):
    rng = np.random.default_rng(1)
    frame = js.sample("missing-cause/fine-gray", n)
    extra = {"centre": rng.integers(2, size=n), "ward": rng.integers(3, size=n), "o": rng.normal(0, 0.3, n)}
    return frame.assign(time=np.ceil(8 * frame.time), **extra, **awkward_sampling(rng, n, 12))


def slow_fit(frame, w, hidden):
    """The coefficients, and the mean incidence by time 6, from a matrix of who counts when."""
    t = frame.time.to_numpy()
    x = frame[["arm", "x"]].to_numpy()
    failed = frame.true_cause.to_numpy() != 0
    e = 1.0 * (frame.true_cause.to_numpy() == 1)
    if hidden:
        terms = np.column_stack([np.ones(len(t)), t, x, frame.a, frame.o])
        e = doubly_robust_shares(frame.cause.to_numpy(), terms, w)[:, 0]

    uncensored = np.ones((len(t), len(t)))  # row j's own G, just before the time of row i
    for ward in range(3):
        own = frame.ward.to_numpy() == ward
        for s in np.unique(t[own & ~failed]):
            uncensored[np.ix_(t > s, own)] *= 1 - w[own & ~failed & (t == s)].sum() / w[own & (t >= s)].sum()
    together = frame.centre.to_numpy()[:, None] == frame.centre.to_numpy()
    counts = together * w * np.where(t >= t[:, None], 1, (failed - e) * uncensored / np.diag(uncensored))

    def risks(beta):
        return np.exp(x @ beta + frame.o.to_numpy())

    beta = root(lambda b: (w * e) @ (x - (counts * risks(b)) @ x / (counts @ risks(b))[:, None]), np.zeros(2))
    baselines = together @ ((t <= 6) * w * e / (counts @ risks(beta)))
    treated = risks(beta) * np.exp(beta[0] * (1 - x[:, 0]))
    return np.append(beta, np.average(1 - np.exp(-baselines * treated), weights=w))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.slow
def test_against_the_definition_with_ties_weights_clusters_strata_and_an_offset(hidden):
    frame = awkward()
    roles = ROLES | {"cause": "cause" if hidden else "true_cause", "auxiliary": "a"}
    sampling = {"weights": "weight", "cluster": "site", "strata": "centre", "censoring_by": "ward"}
    fit = js.fine_gray(frame, "arm + x + offset(o)", **roles, **sampling)
    standardised = fit.standardise("arm", [1], [6])
    weights = frame.weight.to_numpy()
    cov = clustered_cov(lambda w: slow_fit(frame, w, hidden), weights, frame.site)
    assert_allclose([*fit.params, *standardised.params], slow_fit(frame, weights, hidden), rtol=1e-7)
    assert_allclose(fit.cov, cov[:2, :2], rtol=1e-5)
    assert_allclose(standardised.se, cov[2, 2] ** 0.5, rtol=1e-5)
    assert set(fit.nuisance) == ({"missing_model", "cause_model"} if hidden else set())


@pytest.mark.slow
def test_with_no_competing_cause_it_is_cox_regression():
    frame = awkward().assign(cause=lambda d: 1 * (d.true_cause != 0))
    fit = js.fine_gray(frame, "arm + x", **ROLES)
    cox = js.cox(frame, "arm + x", time="time", event="cause", ties="breslow")
    assert_allclose(fit.to_frame(), cox.to_frame(), rtol=1e-8)
    assert_allclose(fit.test_proportional_hazards(robust=True), cox.test_proportional_hazards(robust=True), rtol=1e-7)


def test_a_huge_risk_in_no_risk_set_changes_nothing():
    frame = awkward().assign(cause=lambda d: d.true_cause)
    frame.loc[0, ["time", "cause"]] = [0.5, 0]
    plain = js.fine_gray(frame, "arm + x", **ROLES)
    frame.loc[0, "x"] = 1e5
    assert_allclose(js.fine_gray(frame, "arm + x", **ROLES).params, plain.params, rtol=1e-7)


def test_too_many_censoring_groups_are_refused():
    with pytest.raises(js.DataError, match="censoring_by makes 150 groups"):
        js.fine_gray(awkward(), "arm", **ROLES, censoring_by="x")


@pytest.mark.slow
def test_the_pure_form_reports_a_censoring_group_that_it_has_no_room_for(x64):
    frame = awkward()
    cause = frame.true_cause.to_numpy()
    arrays = js.FineGrayData(frame.time.to_numpy(), cause != 0, cause == 1, frame[["x"]].to_numpy())
    estimate = jax.jit(lambda data: js.FineGray(2)(data).status)
    assert estimate(arrays._replace(censoring_group=frame.centre.to_numpy())) == js.Status.CONVERGED
    assert estimate(arrays._replace(censoring_group=frame.ward.to_numpy())) == js.Status.UNRESOLVED
