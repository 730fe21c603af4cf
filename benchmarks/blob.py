"""Blob re-sampling: the paper's examples, its Figures 4 and 5, a large case, and a real log."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from support import robot_logs
from support.command import run_parts
from support.timing import peak_memory, race

import gmjax as gm


def relative_error(old, new):
    far = gm.gaussian(np.full(old.means.shape[1], 1e6), 1e12 * np.eye(old.means.shape[1]))
    return jnp.sqrt(gm.isd(old, new) / gm.isd(old, far))


def moment_errors(old, new):
    """Equation 56."""
    gap, covariance = new.mean() - old.mean(), old.covariance()
    spread = jnp.linalg.norm(new.covariance() - covariance, 2) / jnp.linalg.norm(covariance, 2)
    return jnp.sqrt(gap @ jnp.linalg.solve(covariance, gap)), spread


def examples(options):
    cases = {
        "2-D": (gm.problems.five_blobs, {"random": 40, "lattice": 25}, 0.0056),
        "1-D": (gm.problems.three_blobs, {"random": 100, "lattice": 60}, 0.0034),
    }
    print(
        f"\nfloat64; for random methods, the median of 20 keys\n"
        f"{'':22}{'blobs':>6}{'bound':>9}{'error':>9}{'worst':>9}{'Δμ':>9}{'ΔP':>9}"
    )
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 20)
        for name, (problem, capacities, tolerance) in cases.items():
            old, bound = problem()
            for method, capacity in capacities.items():
                rows = []
                for key in keys if method == "random" else [None]:
                    result = gm.blob_resample(old, bound, capacity, tolerance, key)
                    errors = (
                        relative_error(old, result.mixture),
                        *moment_errors(old, result.mixture),
                    )
                    rows.append([result.num_components, result.error_bound, *errors])
                count, limit, error, mean, spread = np.median(rows, 0)
                print(
                    f"{name + ', ' + method:22}{count:6.0f}{limit:9.4f}{error:9.4f}"
                    f"{np.max(rows, 0)[2]:9.4f}{mean:9.4f}{spread:9.4f}"
                )
            clouds = [gm.DiracMixture(old.sample(8000, key=key)) for key in keys]
            mean, spread = np.median([moment_errors(old, cloud) for cloud in clouds], 0)
            print(f"{name + ', 8,000 particles':55}{mean:9.4f}{spread:9.4f}", flush=True)


def sensor_fn(x, u):
    return 0.5 * x + 0.4 * jnp.sin(x)


def figure_errors(prior):
    """Relative L2 errors after linearised propagation and update, against a grid."""
    exact, x = gm.problems.three_blobs()[0], np.linspace(-10, 10, 4001)
    density, outputs = exact.prob(x[:, None]), sensor_fn(x, None)
    filter = gm.GSF(len(prior.weights))
    model = gm.StateSpaceModel(prior, gm.Additive(sensor_fn, 0.0), gm.Additive(sensor_fn, 0.01))
    state = filter.init(model)
    moved = density / (0.5 + 0.4 * np.cos(x))
    posterior = density * np.exp(-50 * (outputs + 1.4) ** 2)
    pairs = (
        (filter.predict(model, state).density, outputs, moved),
        (filter.update(model, state, -1.4)[0].density, x, posterior / np.trapezoid(posterior, x)),
    )
    return [
        float(
            np.sqrt(
                np.trapezoid((found.prob(at[:, None]) - true) ** 2, at) / np.trapezoid(true**2, at)
            )
        )
        for found, at, true in pairs
    ]


def figures(options):
    old, bound = gm.problems.three_blobs()
    print(f"\nThrough x / 2 + 0.4 sin x, linearised\n{'':22}{'propagation':>12}{'update':>9}")
    priors = {
        "no re-sampling": old,
        "random": gm.blob_resample(old, bound, 100, 0.0034, jax.random.key(0)).mixture,
        "lattice": gm.blob_resample(old, bound, 100, 0.0034).mixture,
    }
    for name, prior in priors.items():
        print("{:22}{:12.3f}{:9.3f}".format(name, *figure_errors(prior)))


def crowd(count):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(count, 5, 10)) / np.sqrt(10)
    return gm.GaussianMixture(
        rng.dirichlet(np.ones(count)), 3 * rng.normal(size=(count, 5)), factors @ factors.mT
    )


def large(options):
    def resample(index, key, *mixtures):
        mixture = mixtures[index]
        # Every component is tried for pairing, in both cases.
        return gm.blob_resample(
            mixture, np.eye(5), len(mixture.weights) // 2, key=key, min_weight=0
        )

    print("\n5 dimensions: 200 components to 100, and 2,000 to 1,000")
    program = (
        "import blob\n"
        "gm.blob_resample(blob.crowd(2000), jax.numpy.eye(5), 1000, key={}).error_bound.item()"
    )
    peaks = {
        "random": peak_memory(program.format("jax.random.key(0)")),
        "lattice": peak_memory(program.format(None)),
    }
    for name, key in (("random", jax.random.key(0)), ("lattice", None)):
        contenders = {
            size: functools.partial(resample, index)
            for index, size in enumerate(("small", "large"))
        }
        small, big = race(contenders, key, crowd(200), crowd(2000), repeats=5).values()
        print(
            f"{name:8}{small.seconds:7.3f} s and {big.seconds:.3f} s, a ratio of "
            f"{big.seconds / small.seconds:.1f}; compiled in {big.compile_seconds:.1f} s; "
            f"{peaks[name]:.2f} GB"
        )


def robot(options):
    log = robot_logs.load("labyrinth", options.data)
    print("\nBlobFilter on the labyrinth: 64 blobs of at most 0.3 m, 0.3 m and 0.5 rad")
    for name, random in (("lattice", False), ("random", True)):
        filter = gm.BlobFilter(np.diag([0.3, 0.3, 0.5]) ** 2, 64, random=random)
        means = gm.run_filter(filter, log.model, log.ranges, log.inputs, jax.random.key(0)).means
        print(
            "{:8}RMSE {:.3f} m during start-up, {:.4f} m after".format(name, *log.rmse(means)),
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, large, examples, figures, robot, data=robot_logs.DEFAULT_FOLDER)
