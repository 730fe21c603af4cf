"""LCD sampling: accuracy (the paper's Figure 3), speed against a C++ library, and memory."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from support.command import run_parts
from support.timing import peak_memory

import gmjax as gm

jax.config.update("jax_enable_x64", True)


def accuracy(options):
    """The RMSE of E[x₁ cos x₂], over random draws, rotations of the standard set, or starts."""
    mixture = gm.problems.overlapping_mixture()
    (m1, m2), covariances = mixture.means.T, mixture.covariances
    terms = (m1 * jnp.cos(m2) - covariances[:, 0, 1] * jnp.sin(m2)) * jnp.exp(
        -covariances[:, 1, 1] / 2
    )
    truth = mixture.weights @ terms

    def random(n, key):
        return gm.DiracMixture(mixture.sample(n, key=key))

    def componentwise(n, key):
        # Sampling a turned mixture and turning back uses the standard sets in another orientation.
        turn = jax.random.orthogonal(key, 2)
        turned = gm.GaussianMixture(
            mixture.weights, mixture.means @ turn.T, turn @ covariances @ turn.T
        )
        dirac = gm.componentwise_sample(turned, n, "equal")
        return gm.DiracMixture(dirac.points @ turn, dirac.weights)

    def joint(n, key):
        return gm.lcd_sample(mixture, n, 10, key)

    print(f"\nRMSE of E[x1 cos x2] (mean distance at b_max = 10), {options.runs} runs")
    print(f"{'points':>6}{'random':>22}{'componentwise':>22}{'joint':>22}")
    keys = jax.random.split(jax.random.key(0), options.runs)
    for n in (15, 30, 60, 90):
        row = f"{n:6}"
        for method in (random, componentwise, joint):

            def judge(key, method=method, n=n):
                dirac = method(n, key)
                estimate = dirac.weights @ (dirac.points[:, 0] * jnp.cos(dirac.points[:, 1]))
                return (estimate - truth) ** 2, gm.lcd_distance(mixture, dirac, 10)

            squares, distances = jax.lax.map(judge, keys)
            row += f"{f'{jnp.sqrt(squares.mean()):.2g} ({distances.mean():.3g})':>22}"
        print(row, flush=True)


def speed(options):
    import deterministic_gaussian_sampling

    peer = deterministic_gaussian_sampling.GaussianToDiracApproximation()

    def theirs(d, n):
        points = np.empty((n, d))
        assert peer.approximate_snd_double(n, d, points).success
        return points

    def ours(dtype):
        def sample(d, n):
            return np.asarray(
                gm.lcd_sample(gm.gaussian(np.zeros(d, dtype), np.eye(d, dtype=dtype)), n).points
            )

        return sample

    contenders = {
        "peer (float64)": theirs,
        "gmjax float32": ours("f4"),
        "gmjax float64": ours("f8"),
    }
    print(f"\nStandard normals, both with default settings; median of {options.repeats}")
    print(
        f"{'d, points':10}{'':16}{'first (s)':>10}{'later (s)':>10}{'speed-up':>10}{'distance':>11}"
    )
    for d, n in ((2, 100), (4, 100), (2, 400)):
        seconds, distances = ({name: [] for name in contenders} for _ in range(2))
        normal = gm.gaussian(np.zeros(d), np.eye(d))
        for _ in range(options.repeats + 1):
            for name, sample in contenders.items():
                start = time.perf_counter()
                points = sample(d, n)
                seconds[name].append(time.perf_counter() - start)
                distances[name].append(float(gm.lcd_distance(normal, gm.DiracMixture(points), 10)))
        later = {name: statistics.median(times[1:]) for name, times in seconds.items()}
        for name in contenders:
            print(
                f"{f'{d}, {n}':10}{name:16}{seconds[name][0]:10.2f}{later[name]:10.3f}"
                f"{later['peer (float64)'] / later[name]:10.1f}"
                f"{statistics.median(distances[name]):11.3e}"
            )


def memory(options):
    program = (
        "mixture = gm.problems.overlapping_mixture(); "
        "gm.lcd_distance(mixture, gm.lcd_sample(mixture, 4000)).block_until_ready()"
    )
    start = time.perf_counter()
    peak = peak_memory(program)
    print(
        f"\n4,000 points in float32, in a new process: {time.perf_counter() - start:.0f} s, "
        f"{peak:.2f} GB"
    )


if __name__ == "__main__":
    run_parts(__doc__, memory, accuracy, speed, runs=100, repeats=3)
