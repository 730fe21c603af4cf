"""Scoring a filter on many simulated runs, for the benchmarks that print accuracy tables."""

import jax

import gmjax as gm
from gmjax.studies.results import mean_and_error

__all__ = ["mean_and_error", "score"]


def score(filter, model, inputs, num_steps: int, runs: int, seed: int) -> gm.StudyResult:
    """Run i depends only on `seed` and i, so all filters see the same data."""
    options = {"inputs": inputs, "batch_size": 1, "progress": False}
    return gm.monte_carlo(filter, model, runs, num_steps, key=jax.random.key(seed), **options)
