"""The public route from a frame to a `Fit`: the manual's family takes it, and so do the built-in ones."""

import ast
import re
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from jaxsemi.results import curve
from scripts.site import reference

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
FAMILY = re.findall(r"^```python\n(.*?)^```", PAGE, flags=re.DOTALL | re.MULTILINE)[0]
SOURCES = sorted(path for folder in ("models", "plot") for path in (ROOT / "jaxsemi" / folder).rglob("*.py"))


def is_private(name):
    return bool(re.match("_[a-z]", name or "")) and name not in ("_replace", "_asdict", "_fields")  # a named tuple's


CORE = [js.Fit, js.Solution, js.extend.Problem, js.extend.CurveFit, curve.RatioCurve, curve.RiskCurves]
RESERVED = {name for kind in CORE for name in [*dir(kind), *kind.__dataclass_fields__] if is_private(name)}


def privileges(source):
    """Private names that a module reaches for, other than those of its own objects through `self`."""

    def is_self(node):
        return isinstance(node, ast.Name) and node.id == "self"

    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(value, name) if is_private(name) and (name in RESERVED or not is_self(value)):
                found.append(name)
            case ast.Call(_, arguments, keywords) if not any(map(is_self, arguments[:1])):
                found += [keyword.arg for keyword in keywords if is_private(keyword.arg)]
            case ast.ImportFrom(_, names):
                found += [alias.name for alias in names if is_private(alias.name)]
            case ast.FunctionDef(name) | ast.Name(name) | ast.keyword(name) | ast.Constant(name) if name in RESERVED:
                found.append(name)
    return found


def test_built_in_families_and_plots_have_no_privileges():
    found = {str(path.relative_to(ROOT)): privileges(path.read_text(encoding="utf-8")) for path in SOURCES}
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "fit._anything",
        "self._resolved()",
        "problem.fit(title, _extra=1)",
        "getattr(fit, '_joint')",
        "class Mine(Fit):\n def _wald_tolerance(self): ...",
        "class Mine(Fit):\n _joint: int",
        "from jaxsemi.fitting.solving import _infer",
    ],
)
def test_the_scan_sees_each_kind_of_privilege(source):
    assert privileges(source)


def test_the_manuals_family_uses_only_names_in_the_reference():
    classes = [item for item in reference.entries().values() if isinstance(item, type)]
    listed = {*js.__all__, *js.extend.__all__, *(name for kind in classes for name in reference.members(kind))}
    attributes = re.findall(r"^ +(\w+): ", "".join(kind.__doc__ for kind in classes), flags=re.MULTILINE)
    assert privileges(FAMILY) == []
    assert not re.search(r"(from|import) jaxsemi\w*\.", FAMILY)
    for name in re.findall(r"\b(?:js|extend|problem|table|sample|terms)\.(\w+)", FAMILY):
        assert name in listed or name in attributes, name


@pytest.fixture(scope="module")
def ipw():
    module = types.ModuleType("outside")
    exec(FAMILY, vars(module))
    return lambda df, **options: module.ipw(df, "age + site", y="y", treated="a", **options)


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": rng.normal(size=600), "site": rng.choice(["n", "s"], 600), "ward": np.arange(600) // 4}
    )
    frame["a"] = rng.binomial(1, expit(0.5 * frame.age + 0.3 * (frame.site == "s")))
    frame["y"] = frame.age + frame.a + rng.normal(size=150)[frame.ward] + rng.normal(size=600)
    return frame.assign(w=rng.uniform(0.5, 2, 600))


def by_hand(df, y, w, clusters):
    """The stacked equations' root and sandwich, with the Jacobian written out: propensity, control mean, effect."""
    x, a = np.column_stack([np.ones(len(df)), df.age, df.site == "s"]), df.a.to_numpy()
    beta = sm.GLM(a, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-13).params
    p = expit(x @ beta)
    arms = w * np.array([(1 - a) / (1 - p), a / p])
    means = arms @ y / arms.sum(axis=1)
    residuals = arms * (y - means[:, None])
    slope = np.diag(np.r_[np.zeros(3), arms.sum(axis=1)])
    slope[:3, :3], slope[3:, :3] = (x.T * w * p * (1 - p)) @ x, (residuals * [-p, 1 - p]) @ x
    scores = pd.DataFrame(np.column_stack([x * (w * (a - p))[:, None], residuals.T])).groupby(clusters).sum()
    to_effect = np.eye(5)
    to_effect[4, 3] = -1
    influence = to_effect @ np.linalg.solve(slope, scores.to_numpy().T)
    return to_effect @ np.r_[beta, means], influence @ influence.T


@pytest.mark.parametrize("sampling", [{}, {"weights": "w", "cluster": "ward"}])
@pytest.mark.slow
def test_the_manuals_family_matches_stacked_equations(ipw, df, sampling):
    fit = ipw(df, **sampling)
    design = (df.w.to_numpy(), df.ward.to_numpy()) if sampling else (np.ones(600), np.arange(600))
    estimate, cov = by_hand(df, df.y.to_numpy(), *design)
    assert_allclose(fit.params, estimate[3:], rtol=1e-8)
    assert_allclose(fit.cov, cov[3:, 3:], rtol=1e-7)
    assert_allclose(fit.nuisance["propensity"].cov, cov[:3, :3], rtol=1e-7)
    assert list(fit.nuisance["propensity"].params.index) == ["Intercept", "age", "site[T.s]"]
    assert f"Treated: {df.a.sum()}" in fit.summary()

    curves = fit.distributions([0.0, 1.0, 2.0])
    estimate, cov = by_hand(df, 1.0 * (df.y <= 1).to_numpy(), *design)
    assert_allclose(curves.wide(curves.params).loc[1.0], np.cumsum(estimate[3:]), rtol=1e-8)
    assert_allclose(curves.cov.loc[(1.0, "control"), (1.0, "control")], cov[3, 3], rtol=1e-7)


@pytest.mark.slow
def test_its_bootstrap_refits_on_resampled_clusters(ipw, df):
    draws = ipw(df, weights="w", cluster="ward").bootstrap(400, seed=1)
    counts = np.random.default_rng(1).multinomial(150, np.full(150, 1 / 150))
    resample = df.loc[df.index.repeat(counts[df.ward])]
    first = by_hand(resample, resample.y.to_numpy(), resample.w.to_numpy(), resample.ward.to_numpy())[0]
    assert_allclose(draws.estimates.iloc[0], first[3:], rtol=1e-7)
    cov = by_hand(df, df.y.to_numpy(), df.w.to_numpy(), df.ward.to_numpy())[1]
    assert_allclose(draws.se, np.sqrt(np.diag(cov))[3:], rtol=0.12)


def test_it_refuses_bad_input_and_gives_its_own_advice(ipw, df):
    gappy = df.assign(age=df.age.where(df.index != 3))
    with pytest.raises(js.DataError, match="'age' is empty in row 3"):
        ipw(gappy)
    assert ipw(gappy, missing="drop").n == 599
    with pytest.raises(js.FitError, match="always, or never, treated"):
        ipw(df.assign(a=df.a.where(df.site == "n", 1)))


@pytest.mark.parametrize("data", [np.ones(599), {"y": np.ones(600), "x": np.ones((601, 2))}, 1.0])
def test_data_that_are_not_the_tables_rows_are_refused(df, data):
    with pytest.raises(ValueError, match="a row for each of the 600"):
        js.extend.Problem(js.Cox(), data, js.extend.Table(df, ["y"]).sample).solve()
