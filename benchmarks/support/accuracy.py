"""Scoring a filter on many simulated runs, for the benchmarks that print accuracy tables."""

import jax
import numpy as np
from scipy import stats

import gmjax as gm


def mean_and_error(values) -> str:
    """Of the runs that did not fail."""
    kept = np.ma.masked_where(np.isnan(values), values).compressed()
    return f"{kept.mean():.3g} ± {stats.sem(kept):.2g}" if len(kept) > 1 else "too few"


def score(filter, model, inputs, num_steps: int, runs: int, seed: int) -> gm.StudyResult:
    """Run i depends only on `seed` and i, so all filters see the same data."""
    options = {"inputs": inputs, "batch_size": 1, "progress": False}
    return gm.monte_carlo(filter, model, runs, num_steps, key=jax.random.key(seed), **options)
