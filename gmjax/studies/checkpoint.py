"""Telling studies apart by what their functions compute, which no setting shows.

A study's folder: one file for each finished batch of runs. docs/studies.md gives the format.
"""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.versions import Version
from ..densities.components import Separable
from ..filters.drivers.interface import AbstractFilter
from ..mixtures.rho import FunctionRho
from ..models.binding import dynamics_at, observation_at
from ..models.bound_function import AbstractBoundFunction
from ..models.clutter import Cluttered
from ..models.functions import Likelihood, at_each_point, probability_at
from ..models.simulate import simulate
from ..models.state_space import AbstractModel
from ..models.switching import SwitchingModel
from .results import Comparison, StudyResult, TrackingResult, from_table
from .storage import StorageError, read_archive, write_archive


class Probes(eqx.Module):
    """Two kinds, whose arrays docs/studies.md lists. The oldest files hold only the first.

    For many targets, the models are of one, and `settings` are what those lack.
    """

    filters: Sequence[AbstractFilter]
    model: AbstractModel
    truth: AbstractModel
    inputs: PyTree
    num_steps: int = eqx.field(static=True)
    settings: Sequence[dict[str, Any]] = ()

    def _short_run(self) -> np.ndarray:
        # Chaotic models would magnify rounding, so only a few steps are compared.
        rows = np.linspace(0, self.num_steps - 1, 5).astype(int)
        inputs = jax.tree.map(lambda x: x[rows], self.inputs)
        models = [m for m in (self.truth, self.model) if not m._has_likelihood]
        runs = [simulate(m, len(rows), key=jax.random.key(0), inputs=inputs) for m in models]
        return np.hstack([np.reshape(x, (len(rows), -1)) for x in jax.tree.leaves(runs)])

    def take(self) -> dict[str, np.ndarray]:
        """The short run; and each function's values along a whole run, at up to 256 steps."""
        run = simulate(self.truth, self.num_steps, key=jax.random.key(0), inputs=self.inputs)
        rows = np.linspace(0, self.num_steps - 1, min(self.num_steps, 256)).astype(np.int32)
        states, observations = (np.asarray(x)[rows] for x in run)
        return {
            "probe": self._short_run(),
            "probe_rows": rows,
            "probe_states": states,
            "probe_observations": observations,
            "probe_values": np.asarray(_values(self, rows, states, observations)),
        }

    def agree(self, own: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> bool:
        """`own` is what `take` gave. The values are taken anew, at the stored points."""
        if not _are_close(own["probe"], stored["probe"], 1e-3):
            return False
        if "probe_values" not in stored:
            return True
        points = (stored[f"probe_{name}"] for name in ("rows", "states", "observations"))
        return _are_close(np.asarray(_values(self, *points)), stored["probe_values"], 1e-4)


def _are_close(found: np.ndarray, stored: np.ndarray, share: float) -> bool:
    """Each column is judged by its own rounding error, and by its own change from row to row."""
    finite = np.isfinite(stored)
    if found.shape != stored.shape or not np.array_equal(found[~finite], stored[~finite], True):
        return False
    found, stored = np.where(finite, found, 0), np.where(finite, stored, 0)
    changes = np.median(np.abs(stored - np.roll(stored, 1, 0)), 0)
    rounding = 1e-9 if stored.dtype == np.float64 else 16 * np.finfo(stored.dtype).eps
    return bool(
        np.all(np.abs(found - stored) <= rounding * np.abs(stored).max(0) + share * changes)
    )


def _responses(fn: AbstractBoundFunction, x: Float[Array, " d"]) -> list[Array]:
    terms: tuple = ()
    if isinstance(stored_noise := fn.stored_noise, Separable):
        fn, terms = (
            dataclasses.replace(fn, stored_noise=stored_noise.matched()),
            stored_noise.sensor_mixtures,
        )
    mean, covariance = fn.noise.moments()
    typical = mean + jnp.sqrt(jnp.diagonal(covariance)) * jnp.cos(
        jnp.arange(len(mean), dtype=x.dtype)
    )
    return [
        fn.apply(x, mean),
        fn.apply(x, typical),
        covariance,
        fn.noise.log_weights,
        fn.noise.means,
        *terms,
    ]


@eqx.filter_jit
def _values(probes: Probes, rows: Any, states: Any, observations: Any) -> Float[Array, "rows k"]:
    nodes = jax.tree.leaves(probes.filters, is_leaf=lambda node: isinstance(node, FunctionRho))
    rhos = [node for node in nodes if isinstance(node, FunctionRho)]

    def at(row: Array, x: Array, y: Array) -> Array:
        u, values = jax.tree.map(lambda column: column[row], probes.inputs), []
        scan, y = jnp.atleast_2d(y), jnp.atleast_2d(y)[0]
        for whole in (probes.truth, probes.model):
            if isinstance(whole, SwitchingModel):
                values.append(jnp.exp(whole._log_transition(u, x.dtype)[0]))
        for model in (*probes.truth._modes, *probes.model._modes):
            values += _responses(dynamics_at(model, u, x.dtype), x)
            if isinstance(clutter := model.observation, Cluttered):
                values += [clutter._detection_probability(u, x), clutter._densities(scan, u)]
            if isinstance(form := model._sensor, Likelihood):
                # Wider and wider misses too, since likelihoods may differ only in their tails.
                for scale in (0, 0.3, 3, 30):
                    moved = y + scale * jnp.cos(row.astype(x.dtype))
                    fn = lambda x, form=form, y=moved: form.log_prob(y, x, u)  # noqa: E731
                    values.append(at_each_point(fn, x[:, None], "The `log_prob` of `observation`"))
            else:
                values += _responses(observation_at(model, u, x.dtype), x)
        for settings in probes.settings:
            values += [probability_at(setting, name, x, u) for name, setting in settings.items()]
        spread = probes.model.prior.covariances[0] + 1e-2 * jnp.eye(len(x), dtype=x.dtype)
        for scale in (1e-4, 1e-2, 1, 100):
            values += [rho.fn(u, x, scale * spread) for rho in rhos]
        return jnp.concatenate([jnp.ravel(jnp.asarray(value, x.dtype)) for value in values])

    return jax.vmap(at)(rows, states, observations)


def describe(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """A name and a short text for every setting in a pytree, static ones included."""
    if isinstance(value, Version):
        return
    if eqx.is_array(value):
        array = np.asarray(value)
        yield (
            name,
            f"{array.dtype}{list(array.shape)} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}",
        )
    elif isinstance(value, jax.tree_util.Partial):
        yield from describe((value.func, value.args, value.keywords), name)
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from describe(getattr(value, field.name), f"{name}.{field.name}")
    elif isinstance(value, dict | list | tuple):
        yield name, f"{len(value)} entries"
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from describe(entry, f"{name}[{key!r}]")
    elif isinstance(value, bool | int | float | str | None):
        yield name, repr(value)
    else:
        # What a function computes is compared by the study's probes.
        yield name, "a function" if callable(value) else type(value).__name__


@dataclasses.dataclass
class Checkpoint:
    """`probes` tell functions apart where `settings` cannot."""

    folder: Path
    names: list[str] | None
    settings: dict[str, str]
    probes: Probes
    has_trackers: bool

    @functools.cached_property
    def _taken(self) -> dict[str, np.ndarray]:
        return self.probes.take()

    def restore(self) -> np.ndarray | None:
        """The runs that are done, if any. It makes the folder, and changes no file."""
        self.folder.mkdir(parents=True, exist_ok=True)
        batches = list(_batches(self.folder))
        for header, arrays in batches:
            # Only stored settings are compared, so that a later release may add some.
            stored = {"smooth": "False"} | header["settings"]
            changed = [name for name, text in stored.items() if not self._has(name, text)]
            if not changed and not self.probes.agree(self._taken, arrays):
                changed.append("a function of the model or of the filter")
            if changed:
                raise StorageError(
                    f"{self.folder} belongs to a different study: {changed[0]} differs. Choose "
                    "another `checkpoint` folder."
                )
        return np.concatenate([arrays["table"] for _, arrays in batches]) if batches else None

    def _has(self, name: str, text: str) -> bool:
        # Earlier releases stored this for the default `atol` of a Continuous.
        is_default = name.endswith(".atol") and (text, self.settings.get(name)) == ("1e-09", "None")
        return is_default or self.settings.get(name) == text

    def add(self, first: int, table: np.ndarray) -> None:
        header = {
            "kind": "StudyBatch",
            "first": first,
            "names": self.names,
            "settings": self.settings,
        }
        arrays = {"table": table, **self._taken}
        # A release that knows no trackers must refuse their table.
        header |= {"trackers": True} if self.has_trackers else {}
        version = 3 if self.has_trackers else 1
        write_archive(self.folder / f"runs-{first:010}.npz", header, arrays, version)


def _batches(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    done = 0
    for path in sorted(p for p in folder.iterdir() if not p.name.startswith(".")):
        if not path.match("runs-*.npz"):
            raise StorageError(f"{folder} holds {path.name}, so it is not the folder of a study.")
        header, arrays = read_archive(path)
        if header.get("kind") != "StudyBatch" or header["first"] != done:
            raise StorageError(
                f"{path} does not carry on from run {done}; a file is missing or misplaced. Remove "
                "it and the later ones to compute those runs again."
            )
        done += len(arrays["table"])
        yield header, arrays


def load_study(folder: str | os.PathLike) -> StudyResult | TrackingResult | Comparison:
    """The runs that a study has finished so far, from its `checkpoint` folder."""
    batches = list(_batches(Path(folder)))
    if not batches:
        raise StorageError(f"{folder} holds no finished runs.")
    header, table = batches[0][0], np.concatenate([arrays["table"] for _, arrays in batches])
    return from_table(
        header["names"], table, TrackingResult if "trackers" in header else StudyResult
    )
