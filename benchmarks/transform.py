"""`gm.transform` beside pyest's recursive splitting, at equal numbers of components, in float64."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import pyest.gm as pyest
from pyest.gm import split
from support.command import run_parts

import gmjax as gm


def to_cartesian(x):
    return jnp.stack([x[0] * jnp.cos(x[1]), x[0] * jnp.sin(x[1])])


def by_pyest(prior, fn, criterion, children, depth):
    """Split to a fixed depth, with derivatives that JAX compiles.

    Each child then goes through the unscented rule, which does far better here than linearising.
    """
    jacobian, hessian = jax.jit(jax.jacfwd(fn)), jax.jit(jax.hessian(fn))

    def spread(f):
        return lambda *x: np.asarray(f(np.array(x)))

    arguments = {
        "WUSSOLC": (split.id_wussolc, spread(hessian), spread(jacobian), -np.inf),
        "USSOLC": (split.id_ussolc, spread(hessian), -np.inf),
        "USFOS": (split.id_usfos, spread(jacobian), -np.inf),
    }[criterion]
    options = pyest.GaussSplitOptions(L=children, lam=1e-3, recurse_depth=depth, min_weight=-np.inf)
    start = pyest.GaussianMixture(*map(np.array, (prior.weights, prior.means, prior.covariances)))

    @jax.jit
    @jax.vmap
    def unscented(mean, factor):
        offsets = len(mean) ** 0.5 * jnp.concatenate([factor.T, -factor.T])
        outputs = jax.vmap(fn)(mean + offsets)
        centre = outputs.mean(0)
        bias = fn(mean) - centre
        return centre, jnp.cov(outputs.T, bias=True) + 2 * jnp.outer(bias, bias)

    def run():
        mixture = split.recursive_split(start, options, *arguments)
        return mixture.w, *unscented(mixture.m, mixture.Schol)

    return run


def compare(name, prior, fn, sizes, repeats):
    """The error is the Kullback-Leibler divergence from the true density, over 200,000 samples.

    Both functions are one-to-one, so a sample's true density follows from the Jacobian.
    """
    points = prior.sample(200_000, key=jax.random.key(0))
    outputs = jax.vmap(fn)(points)
    truth = prior.log_prob(points) - jnp.linalg.slogdet(jax.vmap(jax.jacfwd(fn))(points))[1]
    for children, depth in sizes:
        size = children**depth

        def ours(size=size):
            mixture = gm.transform(prior, fn, size).mixture
            return mixture.weights, mixture.means, mixture.covariances

        contenders = {"gmjax": ours}
        for criterion in ("WUSSOLC", "USSOLC", "USFOS"):
            contenders[f"pyest {criterion}"] = by_pyest(prior, fn, criterion, children, depth)
        seconds = {label: [] for label in contenders}
        for _ in range(repeats + 1):
            for label, run in contenders.items():
                start = time.perf_counter()
                jax.block_until_ready(run())
                seconds[label].append(time.perf_counter() - start)
        print(f"{name}, {size} components ({children} children, {depth} deep for pyest)")
        for label, run in contenders.items():
            mixture = gm.GaussianMixture(*run())
            scores = jnp.concatenate([mixture.log_prob(x) for x in jnp.split(outputs, 20)])
            first, *later = seconds[label]
            print(
                f"  {label:15}divergence {jnp.mean(truth - scores):9.3g}, "
                f"{1e3 * statistics.median(later):7.2f} ms, first call {first:.1f} s",
                flush=True,
            )


SIZES = ((9, 1), (3, 3), (5, 2), (9, 2))


def polar(options):
    prior = gm.gaussian([10.0, 0.5], np.diag([0.2, 0.4]) ** 2)
    compare("polar to Cartesian", prior, to_cartesian, SIZES, options.repeats)


def orbit(options):
    model = gm.problems.satellite()
    compare(
        "six hours of an orbit",
        model.prior,
        lambda x: model.dynamics.fn(x, None),
        SIZES,
        options.repeats,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, polar, orbit, repeats=5)
