"""The three layouts of risk sets give one Kaplan-Meier curve, and treat ties alike."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsemi.hazards.at_risk import FollowUp
from jaxsemi.hazards.group_curves import GroupCurves
from jaxsemi.hazards.timeline import Timeline

# A censoring is listed before the two events that it ties with, and the last row at risk fails.
TIME = np.array([6.0, 1, 6, 9, 6, 1, 8])
EVENT = np.array([0.0, 0, 1, 1, 1, 1, 0])
WEIGHTS = np.array([1.0, 2, 1, 3, 0.5, 1, 1.5])
TIMES = np.array([0.5, 2, 7, 8.5, 10])
SURVIVAL = [1, 9 / 10, 9 / 10 * 5.5 / 7, 9 / 10 * 5.5 / 7, 0]


def on_a_timeline(entry=None):
    counts = Timeline.of(TIME, EVENT, entry).count(jnp.asarray(WEIGHTS)[:, None])
    return counts.survival_at(jnp.asarray(TIMES))[:, 0]


def with_entry_at_zero():
    return on_a_timeline(entry=jnp.zeros(len(TIME)))


def group_after_group():
    curves = GroupCurves.of(TIME, EVENT, jnp.asarray(TIMES), np.zeros(len(TIME), int), groups=1)
    _, survival = curves.survival(jnp.asarray(WEIGHTS))
    return survival[:, 0]


def on_numpy():
    return FollowUp(TIME, EVENT == 1, entry=None).survival_before(WEIGHTS, TIMES)


@pytest.mark.parametrize("layout", [on_a_timeline, with_entry_at_zero, group_after_group, on_numpy])
@pytest.mark.slow
def test_every_layout_gives_the_curve_worked_on_paper(x64, layout):
    assert_allclose(layout(), SURVIVAL, rtol=1e-14)
