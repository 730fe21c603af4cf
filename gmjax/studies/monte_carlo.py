"""Monte-Carlo studies: simulate many runs, filter them, and keep each run's metrics."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from .._jax import checks
from .._jax.checks import check_memory
from .._jax.random import as_seed
from ..filters.drivers.diagonal_noise import with_diagonal_noise
from ..filters.drivers.interface import AbstractFilter
from ..models.multi_target import MultiTargetModel
from ..models.state_space import AbstractModel
from ..tracking.tracker import AbstractTracker
from .checkpoint import Checkpoint, describe
from .results import from_table
from .storage import StorageError
from .study import FilterStudy, SceneStudy

P = ParamSpec("P")


Study = FilterStudy | SceneStudy


@eqx.filter_jit
def _batch(study: Study, indices: Any, mesh: Mesh, vectorize: bool) -> Array:
    arrays, fixed = eqx.partition(study, eqx.is_array)

    def on_one_device(arrays: Study, indices: Array) -> Array:
        run = eqx.combine(arrays, fixed).run
        return jax.vmap(run)(indices) if vectorize else lax.map(run, indices)

    split = PartitionSpec(mesh.axis_names)
    table = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(arrays, indices)
    return lax.with_sharding_constraint(table, NamedSharding(mesh, PartitionSpec()))


def _outside_any_mesh(fn: Callable[P, Any]) -> Callable[P, Any]:
    """A study lays out its own mesh, which JAX would refuse inside another."""

    @functools.wraps(fn)
    def call(*arguments: P.args, **options: P.kwargs) -> Any:
        with jax.set_mesh(None):
            return fn(*arguments, **options)

    return call


@_outside_any_mesh
def monte_carlo(
    filter: AbstractFilter | AbstractTracker | Mapping[str, AbstractFilter | AbstractTracker],
    model: AbstractModel | MultiTargetModel,
    num_runs: int = 100,
    num_steps: int = 100,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    truth: AbstractModel | MultiTargetModel | None = None,
    smooth: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    max_bytes: float | None = None,
    cutoff: float | None = None,
    indices: Sequence[int] | None = None,
    threshold: float | None = None,
    max_targets: int | None = None,
) -> Any:
    """Simulate and filter many runs. A run that fails is counted, and does not stop the others.

    Run i uses `jax.random.fold_in(key, i)`, for `simulate` and for the filter, and nothing else.

    Args:
        filter: A filter, for a `StudyResult`; or a dict of them, for a dict of results on the same
            runs. Either prints as a table. For a `MultiTargetModel` they are trackers.
        model: What the filter assumes.
        num_runs: How many runs.
        num_steps: How many steps in each.
        key: The source of all randomness.
        inputs: As for `run_filter`; the same for every run.
        truth: What is simulated, if that differs from `model`. Their states must be alike.
        smooth: Whether to score the results of `run_smoother`, and not the filter's.
        batch_size: How many runs are computed at a time, over all devices. By default 16 for each
            CPU device and 256 for each accelerator.
        mesh: The devices that share the runs. By default, all of every process.
        vectorize: Whether a device computes its runs side by side, or one after another. By default
            only accelerators do the first, which can change the rounding with the batch size.
        checkpoint: A folder in which finished batches are kept, and from which the study resumes.
        progress: Whether to show a progress bar.
        max_bytes: As for `run_filter`, for one run.
        cutoff: Of the GOSPA, of order 2, by which trackers are scored. Without it, targets are
            compared as the sensor sees them, in standard deviations of its noise, up to 10.
        indices: The coordinates that are compared, given a `cutoff`; by default all.
        threshold: The existence above which a track is reported; by default 0.5.
        max_targets: As for `simulate`.
    """
    names = list(filter) if isinstance(filter, Mapping) else None
    filters = tuple(filter.values()) if isinstance(filter, Mapping) else (filter,)
    if names is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(
            "`filter` must be a filter, or a dict from names to filters that is not empty."
        )
    as_seed(key)
    setting = (
        model,
        model if truth is None else truth,
        inputs,
        key,
        checks.count(num_steps, "num_steps"),
    )
    scoring = {
        "cutoff": cutoff,
        "indices": indices,
        "threshold": threshold,
        "max_targets": max_targets,
    }
    scoring = {name: value for name, value in scoring.items() if value is not None}
    study: Any
    if isinstance(model, MultiTargetModel):
        if smooth:
            raise ValueError("Trackers have no smoother, so `smooth` must be False.")
        study = SceneStudy.of(filters, *setting, **scoring)  # type: ignore[arg-type]
    elif scoring:
        raise ValueError(f"`{next(iter(scoring))}` needs a MultiTargetModel.")
    else:
        study = FilterStudy.of(filters, *setting, smooth)  # type: ignore[arg-type]
    # NumPy arrays belong to no device or mesh, so every process can pass its own copy.
    study = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, study)
    for each in filters:
        check_memory(study.largest_arrays(each), study.dtype.itemsize, max_bytes)
    num_runs = checks.count(num_runs, "num_runs")
    devices = (
        np.array(jax.devices())
        if mesh is None
        else checks.instance(mesh, Mesh, "mesh", "a Mesh").devices
    )
    mesh, on_cpu = Mesh(devices.ravel(), ("runs",)), devices.flat[0].platform == "cpu"
    size = (
        (16 if on_cpu else 256) * mesh.size
        if batch_size is None
        else checks.count(batch_size, "batch_size")
    )
    size = -(-min(size, num_runs) // mesh.size) * mesh.size

    table = np.zeros(
        (num_runs, len(filters), len(dataclasses.fields(study.result)) + 1), study.dtype
    )
    store, done = None, 0
    if checkpoint is not None:
        store = _open_checkpoint(Path(checkpoint), names, study)
        table, done = _restore(store, table)
    study = checks.altered(study, model=with_diagonal_noise(study.model))
    is_leader = jax.process_index() == 0
    with tqdm(
        desc="runs", total=num_runs, initial=done, disable=not (progress and is_leader)
    ) as bar:
        for first in range(done, num_runs, size):
            # A short last batch repeats its last run, so that nothing is compiled anew.
            runs = np.minimum(np.arange(first, first + size, dtype=np.int32), num_runs - 1)
            rows = _batch(study, runs, mesh, not on_cpu if vectorize is None else vectorize)
            table[first : first + size] = np.asarray(rows)[: num_runs - first]
            if store is not None and is_leader:
                store.add(first, table[first : first + size])
            bar.update(min(size, num_runs - first))
    return from_table(names, table, study.result)


def _open_checkpoint(folder: Path, names: list[str] | None, study: Study) -> Checkpoint:
    parts = {name: part for name, part in vars(study).items() if name != "smooth"}
    settings = {
        "names": repr(names),
        "smooth": repr(getattr(study, "smooth", False)),
        **dict(describe(parts, "study")),
    }
    return Checkpoint(folder, names, settings, study.probes(), isinstance(study, SceneStudy))


def _restore(store: Checkpoint, table: np.ndarray) -> tuple[np.ndarray, int]:
    """The table with the finished runs filled in, and their number. Only process 0 reads."""
    done, failure = 0, None
    try:
        if jax.process_index() == 0 and (found := store.restore()) is not None:
            done = min(len(found), len(table))
            table[:done] = found[:done]
    except (OSError, StorageError) as error:
        done, failure = -1, error
    if jax.process_count() > 1:
        table, done = multihost_utils.broadcast_one_to_all((table, np.int32(done)))
    if done < 0:
        raise failure or StorageError(f"Process 0 could not use {store.folder}; see its error.")
    return np.array(table), int(done)
