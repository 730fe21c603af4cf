"""On drawn models with a `Likelihood`: which filters are accurate, and do the others warn?

A run's error is the largest of any step's: in the log-likelihood, or in the mean as a multiple of
the posterior's standard deviation. Above 1 the run is wrong, and below 0.5 it is right.
"""

import warnings

import jax
import numpy as np
from support.command import run_parts
from support.likelihoods import drawn_problem

import gmjax as gm


def error_and_warning(filter, model, ys, exact, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gm.AccuracyWarning)
        result = gm.run_filter(filter, model, ys, key=key, throw=False)
    in_likelihood = np.abs(result.log_likelihoods - exact.log_likelihoods)
    in_mean = np.abs(result.means[:, 0] - exact.means) / exact.stds
    return np.max([in_likelihood, in_mean]), bool(caught)


def alarms(options):
    seeds = range(options.first, options.first + options.problems)
    problems = [drawn_problem(seed)[1:] for seed in seeds]
    filters = {
        "ProgressiveFilter(1)": gm.ProgressiveFilter(1),
        "ProgressiveFilter(4)": gm.ProgressiveFilter(4),
        "BootstrapFilter(100)": gm.BootstrapFilter(100),
        "BootstrapFilter(1000)": gm.BootstrapFilter(1000),
        "BootstrapFilter(10_000)": gm.BootstrapFilter(10_000),
        "AuxiliaryFilter(1000)": gm.AuxiliaryFilter(1000),
    }
    print("filter, median error, wrong runs, of which silent, right runs, of which warned, failed")
    for name, filter in filters.items():
        rows = [
            error_and_warning(filter, *problem, jax.random.key(seed))
            for seed, problem in zip(seeds, problems, strict=True)
        ]
        errors, warned = map(np.array, zip(*rows, strict=True))
        is_wrong = errors > 1
        is_right = errors < 0.5
        counts = is_wrong, is_wrong & ~warned, is_right, is_right & warned, np.isnan(errors)
        print(name, f"{np.nanmedian(errors):.2g}", *map(np.sum, counts), sep=", ", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # The limits of the warnings were chosen on problems below 1300.
    run_parts(__doc__, alarms, first=2000, problems=300)
