"""Time the published linear AGSF against a textbook version, on the tracking problem."""

import argparse
import functools

import jax
import jax.numpy as jnp
from textbook import linear_agsf
from timing import describe_machine, race

import gmjax as gm


def with_gmjax(filter):
    def run(model, observations, inputs, key):
        result = gm.run_filter(filter, model, observations, inputs, key)
        return result.means, result.covariances, result.log_likelihoods

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()

    model, inputs = gm.problems.maneuvering_target(0.05, 2.5e-5, options.steps, jnp.float32)
    truth_key, filter_key = jax.random.split(jax.random.key(0))
    states, observations = gm.simulate(model, options.steps, key=truth_key, inputs=inputs)
    published = gm.AGSF(100, 5, 5, 0.9, 0.9, split=gm.RandomSplit(), reducer=gm.Resample())
    contenders = {
        "textbook L-AGSF, M = 100": functools.partial(linear_agsf, size=100, splits=5, rho=0.9),
        "gmjax L-AGSF, M = 100": with_gmjax(published),
        "gmjax default AGSF(32)": with_gmjax(gm.AGSF(32)),
        "gmjax EKF": with_gmjax(gm.EKF()),
    }
    timings = race(contenders, model, observations, inputs, filter_key, repeats=options.repeats)

    print(f"{describe_machine()}; float32, T = {options.steps}, median of {options.repeats}")
    print(f"{'':26}{'compile (s)':>12}{'run (s)':>10}{'MSE':>10}{'log-likelihood':>16}")
    for name, (compile_seconds, seconds, (means, _, scores)) in timings.items():
        mse = jnp.mean(jnp.sum((means - states) ** 2, 1))
        print(f"{name:26}{compile_seconds:12.1f}{seconds:10.4f}{mse:10.2e}{scores.sum():16.1f}")
    textbook, ours = (timing.seconds for timing in list(timings.values())[:2])
    print(f"gmjax's published L-AGSF is {textbook / ours:.1f} times as fast as the textbook's")


if __name__ == "__main__":
    main()
