"""Configurations that no machine could hold."""

import jax
import numpy as np
import pytest
from cases import linear_case

import gmjax as gm


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gm.GSF(2, gm.GaussHermite()), "205,891,132,094,649 points.*Raise `max_points`"),
        (lambda: gm.GSF(2, gm.GaussHermite(3, 10**15)), "205,891,132,094,649 points each"),
        (lambda: gm.BootstrapFilter(10**13), "particles would take at least 2,480,000 GB"),
        (lambda: gm.AGSF(10**6, 1000, 1000), "1,000,000,000,000 components.*device's memory"),
        (lambda: gm.AGSF(10**5, 5, 5, reducer=gm.Runnalls()), "Reducing 2,500,000 components"),
        (lambda: gm.ProgressiveFilter(2, 10**13), "samples would take.*larger `max_bytes`"),
    ],
)
def test_they_are_refused_with_their_size(make, message):
    model, ys, inputs, _ = linear_case(d=30)
    with pytest.raises(ValueError, match=message):
        gm.run_filter(make(), model, ys, inputs, jax.random.key(0))


def test_the_history_counts():
    model = gm.StateSpaceModel(gm.gaussian([0.0], [[1.0]]), *[gm.Additive(lambda x, u: x, 1.0)] * 2)
    arguments = gm.BootstrapFilter(100), model, np.zeros(1000), None, jax.random.key(0)
    with pytest.raises(ValueError, match='1,000 steps with save="densities".*0.0016 GB'):
        gm.run_filter(*arguments, save="densities", max_bytes=1e6)
    assert gm.run_filter(*arguments, max_bytes=1e6).status.ok
    with pytest.raises(ValueError, match="`max_bytes` must be a positive number"):
        gm.run_filter(*arguments, max_bytes="8 GB")


def test_simulate_and_transform_take_a_limit_too():
    model = linear_case()[0]
    with pytest.raises(ValueError, match="Simulating 1,000 steps.*`max_bytes`"):
        gm.simulate(model, 1000, key=jax.random.key(0), max_bytes=1000)
    with pytest.raises(ValueError, match="Splitting for 32 components.*`max_bytes`"):
        gm.transform(model.prior, lambda x: x, 32, max_bytes=1000)
