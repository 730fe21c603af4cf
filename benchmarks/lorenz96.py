"""The AGSF against the EKF and UKF on 20-dimensional Lorenz-96, half observed through a square."""

import argparse

import jax
import numpy as np
from support.accuracy import mean_and_error, score
from support.timing import describe_machine, race

import gmjax as gm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="3 runs")
    options = parser.parse_args()
    runs = 3 if options.quick else options.runs

    model = gm.problems.lorenz96()
    filters = {
        "EKF": gm.EKF(),
        "UKF": gm.UKF(),
        "AGSF(8)": gm.AGSF(8),
        "AGSF(8), linearised": gm.AGSF(8, rule=gm.Linearized()),
    }
    observations = gm.simulate(model, options.steps, key=jax.random.key(options.seed))[1]
    contenders = {
        name: lambda *args, filter=filter: gm.run_filter(filter, *args)
        for name, filter in filters.items()
    }
    timings = race(contenders, model, observations, repeats=3)
    print(f"{describe_machine()}; float32; {runs} runs of {options.steps} steps")
    print(
        f"{'':20}{'failed':>7}{'MSE':>15}{'median':>8}{'LPE':>15}{'compile (s)':>13}{'run (s)':>9}"
    )
    for name, filter in filters.items():
        scores = score(filter, model, None, options.steps, runs, options.seed)
        print(
            f"{name:20}{scores.num_failed:7}{mean_and_error(scores.mse):>15}"
            f"{np.nanmedian(scores.mse):8.2f}{mean_and_error(scores.lpe):>15}"
            f"{timings[name].compile_seconds:13.1f}{timings[name].seconds:9.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
