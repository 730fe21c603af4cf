"""Saving and loading mixtures and filter states. docs/studies.md gives the format."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import checks
from .._checks.status import Status
from ..densities.components import Components
from ..densities.dirac_mixture import DiracMixture, Particles
from ..densities.gaussian_mixture import GaussianMixture
from ..densities.root_mixture import RootMixture
from ..filters.base import FilterState
from . import archive

Stored = GaussianMixture | DiracMixture | RootMixture | FilterState

_MIXTURES: dict[str, tuple[type, tuple[str, ...]]] = {
    "GaussianMixture": (GaussianMixture, ("weights", "means", "covariances")),
    "DiracMixture": (DiracMixture, ("weights", "points")),
    "RootMixture": (RootMixture, ("amplitudes", "means", "variances")),
}
_BELIEFS = {"GaussianState": Components, "ParticleState": Particles}
_BELIEF_FIELDS = ("log_weights", "means", "factors")


def save(path: str | os.PathLike, value: Stored) -> None:
    """Write a mixture or a filter state, or a stack of them, to one file, replacing any there."""
    checks.instance(value, Stored, "value", "a mixture or a filter state")
    source: Any = value
    if isinstance(value, FilterState):
        source = value._belief
        kinds = [name for name, cls in _BELIEFS.items() if type(source) is cls]
        if not kinds:
            raise ValueError("An AuxiliaryFilter's state can be saved after `update`, not before.")
        kind, arrays = kinds[0], {name: getattr(source, name) for name in _BELIEF_FIELDS}
        arrays |= {"fault": value.status.code, "fault_step": value.status.step}
        arrays |= {"step": value.step, "calls": value._calls}
        if value.error_estimate is not None:
            arrays["error_estimate"] = value.error_estimate
    else:
        kind = next(name for name, (cls, _) in _MIXTURES.items() if isinstance(value, cls))
        arrays = {name: getattr(value, name) for name in _MIXTURES[kind][1]}
    header = {"kind": kind, "angles": list(getattr(source, "angles", ()))}
    archive.write(Path(path), header, jax.tree.map(np.asarray, arrays))


def load(path: str | os.PathLike) -> Stored:
    """Read what `save` wrote, bit for bit."""
    header, stored = archive.read(Path(path))
    if any(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype) for x in stored.values()):
        raise archive.StorageError(f"{path} holds float64. Switch on jax_enable_x64 to load it.")
    try:
        kind, angles, arrays = (
            header["kind"],
            tuple(header["angles"]),
            jax.tree.map(jnp.asarray, stored),
        )
        if kind in _BELIEFS:
            belief = _BELIEFS[kind](
                **{name: arrays[name] for name in _BELIEF_FIELDS}, angles=angles
            )
            status = Status(arrays["fault"], arrays["fault_step"])
            return FilterState(
                belief, status, arrays["step"], arrays["calls"], arrays.get("error_estimate")
            )
        cls, names = _MIXTURES[kind]
        extra = {} if cls is RootMixture else {"angles": angles}
        return checks.unchecked(cls, **{name: arrays[name] for name in names}, **extra)
    except KeyError as error:
        raise archive.StorageError(
            f"{path} holds no mixture or filter state. For a study's folder, use gm.load_study."
        ) from error
