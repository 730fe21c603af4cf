import itertools

import jax
import numpy as np
import pytest
import reference
from cases import curved_case, curved_move, curved_observe, published
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gmjax as gm

DRAWS = np.random.default_rng(5).normal(size=(2, 3))


class KnownSplit(gm.AbstractSplit):
    """The published split, with draws that the reference can read too."""

    def children(self, num_children, num_axes, key):
        return gm.DiracMixture(DRAWS.T)


class Heaviest(gm.AbstractReducer):
    def reduce(self, mixture, num_components, key):
        kept = jax.lax.top_k(mixture.weights, num_components)[1]
        return gm.GaussianMixture(
            np.ones(len(kept)), mixture.means[kept], mixture.covariances[kept]
        )


@pytest.mark.parametrize(
    ("rule", "transform"),
    [(gm.Linearized, reference.linearized), (gm.Unscented, reference.unscented(1, 2, 0))],
    ids=["algorithm 2", "algorithms 3 and 4"],
)
def test_the_published_algorithms(rule, transform):
    model, ys, inputs = curved_case()
    filter = gm.AGSF(2, 3, 3, 0.8, 0.6, rule(), KnownSplit(), Heaviest())
    result = gm.run_filter(filter, model, ys, inputs, jax.random.key(0), save="densities")

    def split(mixture, rho):
        for (m, p), n in itertools.product(mixture, range(3)):
            yield m + np.linalg.cholesky((1 - rho) * p) @ DRAWS[:, n], rho * p

    q, r = np.asarray(model.dynamics.noise), np.asarray(model.observation.noise)
    mixture = 2 * [(np.asarray(model.prior.means[0]), np.asarray(model.prior.covariances[0]))]
    for t, (y, u) in enumerate(zip(ys, inputs, strict=True)):
        moved = [transform(lambda x, u=u: curved_move(x, u, np), *c) for c in split(mixture, 0.8)]
        children = []
        for m, p in split([(m, p + q) for m, p, _ in moved], 0.6):
            centre, spread, cross = transform(lambda x, u=u: curved_observe(x, u, np), m, p)
            children.append(reference.correct(m, p, y, centre, spread + r, cross))
        mixture = [c[:2] for c in sorted(children, key=lambda c: -c[2])[:2]]
        assert_allclose(
            result.log_likelihoods[t], np.log(np.mean([np.exp(c[2]) for c in children]))
        )
        assert_allclose(result.densities.means[t], [m for m, _ in mixture])
        assert_allclose(result.densities.covariances[t], [p for _, p in mixture])


def grid_filter(model, ys, inputs):
    """The means and the log-likelihood of the curved model, by sums over a grid."""
    axis = np.linspace(-4.5, 4.5, 64)
    grid = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    q, r = (multivariate_normal(cov=form.noise) for form in (model.dynamics, model.observation))
    mass = multivariate_normal(model.prior.means[0], model.prior.covariances[0]).pdf(grid.T)
    area = (axis[1] - axis[0]) ** 2
    mass, means, total = mass * area, [], 0
    for y, u in zip(ys, inputs, strict=True):
        live = mass > 1e-8
        mass = (
            q.pdf(grid.T[:, None] - curved_move(grid[:, live], u, np).T[None]) @ mass[live] * area
        )
        mass *= r.pdf(y - curved_observe(grid, u, np).T)
        total += np.log(mass.sum())
        mass /= mass.sum()
        means.append(grid @ mass)
    return np.array(means), total


@pytest.mark.study
def test_splitting_brings_the_filter_closer_to_a_grid_filter():
    fine = gm.AGSF(32, 21, 21, 0.3, 0.3, gm.Cubature())
    errors = []
    for seed in range(5):
        model, ys, inputs = curved_case(seed, steps=4)
        means, total = grid_filter(model, ys, inputs)
        for filter in (gm.EKF(), gm.UKF(), gm.AGSF(32), fine, published(2000, rho=0.2)):
            result = gm.run_filter(filter, model, ys, inputs, jax.random.key(0))
            errors.append([np.abs(result.means - means).mean(), abs(result.log_likelihood - total)])
    ekf, ukf, default, *finer = np.reshape(errors, (5, 5, 2)).mean(0)
    assert np.all(default < 0.5 * ukf) and default[0] < 0.5 * ekf[0]
    assert np.all(np.array(finer) < 0.5 * ekf)


def test_the_default_keeps_both_signs_of_a_squared_state():
    model = gm.StateSpaceModel(
        gm.gaussian([0.0], [[4.0]]),
        gm.Additive(lambda x, u: x, 0.01),
        gm.Additive(lambda x, u: x**2, 0.25),
    )
    result = gm.run_filter(gm.AGSF(16), model, np.full(10, 4.0))
    density = result.final_state.density
    for mode in (-2, 2):
        assert_allclose(
            density.weights[np.abs(density.means[:, 0] - mode) < 0.3].sum(), 0.5, atol=0.05
        )
