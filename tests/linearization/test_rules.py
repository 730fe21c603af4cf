"""Every rule, for both forms of noise, against its textbook sums on a nonlinear model."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_result, curved_case, curved_move, curved_observe, dense_covariance

import gmjax as gm


def on_lcd_points(fn, mean, covariance):
    points = gm.standard_normal_points(len(mean), 12, symmetric=True).points
    return reference.equal_points(np.asarray(points))(fn, mean, covariance)


RULES = {
    "lcd": (lambda: gm.LCDPoints(12), on_lcd_points),
    "linearized": (gm.Linearized, reference.linearized),
    "unscented": (lambda: gm.Unscented(0.6, 2.0, 0.5), reference.unscented(0.6, 2.0, 0.5)),
    "cubature": (gm.Cubature, reference.unscented(1, 0, 0)),
    "gauss-hermite": (gm.GaussHermite, reference.three_point_gauss_hermite),
}


def noisy_move(x, v, u, xp=jnp):
    return curved_move(x, u, xp) * xp.exp(0.3 * v[0])


def noisy_observe(x, v, u, xp=jnp):
    return curved_observe(x, u, xp) + xp.stack([v[0] * xp.cos(x[1]), v[1] * v[2] + v[2]])


def reference_filter(model, ys, inputs, predict, observe):
    mean, covariance = np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0])
    rows = []
    for y, u in zip(ys, inputs, strict=True):
        mean, covariance, _ = predict(mean, covariance, u)
        mean, covariance, score = reference.correct(
            mean, covariance, y, *observe(mean, covariance, u)
        )
        rows.append((mean, covariance, score))
    return tuple(map(np.array, zip(*rows, strict=True)))


@pytest.mark.parametrize("name", RULES)
def test_additive_noise(name, dtype):
    rule, transform = RULES[name]
    model, ys, inputs = curved_case()
    ys[3, 0] = np.nan

    def through(fn, noise):
        def moments(mean, covariance, u):
            centre, spread, cross = transform(lambda x: fn(x, u, np), mean, covariance)
            return centre, spread + np.asarray(noise), cross

        return moments

    halves = (
        through(curved_move, model.dynamics.noise),
        through(curved_observe, model.observation.noise),
    )
    result = gm.run_filter(gm.GSF(1, rule()), curved_case(dtype=dtype)[0], ys.astype(dtype), inputs)
    assert_result(result, reference_filter(model, ys, inputs, *halves), dtype)


@pytest.mark.study
@pytest.mark.parametrize("name", RULES)
def test_non_additive_input_dependent_noise_with_a_mean(name, rng):
    rule, transform = RULES[name]
    plain, ys, inputs = curved_case()
    ys[3, 1] = np.nan
    bias, r = 0.1 * rng.normal(size=3), 0.2 * dense_covariance(rng, 3)
    model = gm.StateSpaceModel(
        plain.prior,
        gm.NonAdditive(noisy_move, lambda u: 0.1 + u**2),
        gm.NonAdditive(noisy_observe, gm.gaussian(bias, r)),
    )

    def predict(m, p, u):
        return reference.with_noise(
            transform, lambda x, v: noisy_move(x, v, u, np), m, p, 0, 0.1 + u**2
        )

    def observe(m, p, u):
        return reference.with_noise(
            transform, lambda x, v: noisy_observe(x, v, u, np), m, p, bias, r
        )

    result = gm.run_filter(gm.GSF(1, rule()), model, ys, inputs)
    assert_result(result, reference_filter(model, ys, inputs, predict, observe))
