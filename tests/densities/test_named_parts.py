"""Mixtures of states with named parts: their moments, reduction, metrics, storage and checks."""

from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import manifold_models as mm
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import gmjax as gm

KEY = jax.random.key(0)


def test_a_covariance_by_parts_is_block_diagonal_in_the_order_of_the_slices():
    mean = {
        "z": 1.0,
        "pose": gm.SE2.identity(),
        "a": np.zeros((2, 2)),
        "n": gm.UnitVector([0, 1, 0]),
    }
    block = mm.covariance(3, 1, 0)
    prior = gm.gaussian(mean, {"z": 2, "pose": block, "a": [1, 2, 3, 4], "n": 5})
    assert prior.tangent_slices == {
        "a": slice(0, 4),
        "n": slice(4, 6),
        "pose": slice(6, 9),
        "z": slice(9, 10),
    }
    assert_allclose(prior.covariances[0], block_diag(np.diag([1, 2, 3, 4, 5, 5]), block, 2))
    assert prior.means["a"].shape == (1, 2, 2) and prior.means["z"].shape == (1,)
    assert_allclose(prior.marginal([9, 0]).means, [[1, 0]])


def test_headings_either_side_of_half_a_turn_average_and_merge_to_it(dtype):
    rotations = gm.SO3.exp(np.radians([[0, 0, 179], [0, 0, -179]]).astype(dtype))
    mixture = gm.GaussianMixture([1, 1], {"R": rotations}, {"R": [1e-4, 1e-4]})
    truth = {"R": gm.SO3.exp(np.array([0, 0, np.pi + 0.02], dtype))}
    variance = 1e-4 + np.radians(1) ** 2
    for density in (mixture, gm.reduce_mixture(mixture, 1)):
        assert_allclose(np.diag(density.covariance()), [1e-4, 1e-4, variance], rtol=1e-4)
        assert_allclose(gm.mse(density, truth), 0.02**2, rtol=1e-4)
        assert_allclose(gm.nees(density, truth), 0.02**2 / variance, rtol=1e-4)


@pytest.mark.parametrize(
    "reducer", [gm.Merge(), pytest.param(gm.Runnalls(), marks=pytest.mark.study)]
)
def test_merging_transports_each_covariance(reducer, rng):
    """Thin components, 1 radian apart. Adding their covariances as they are would be 10% off.

    Going through the leader's chart, and not the mean's, leaves a second-order error of 1.5%.
    """
    offsets = np.array([[0, 0, 0.5], [0, 0, -0.5], [3, 0, 0]])
    covariances = np.array([mm.covariance(3, 0.02, seed) for seed in range(3)])
    mixture = gm.GaussianMixture([0.25, 0.15, 0.6], gm.SO3.exp(offsets), covariances)
    merged = gm.reduce_mixture(mixture, 2, reducer)
    slot = np.argmin(merged.weights)
    draws = [
        rng.multivariate_normal(np.zeros(3), p, n)
        for p, n in zip(covariances, (125_000, 75_000), strict=False)
    ]
    points = Rotation.concatenate(
        [
            Rotation.from_rotvec(x) * Rotation.from_rotvec(d)
            for x, d in zip(offsets, draws, strict=False)
        ]
    )
    errors = (mm.as_scipy(merged.means[slot]).inv() * points).as_rotvec()
    expected = np.cov(errors.T)
    stds = np.sqrt(np.diag(expected))
    assert_allclose(errors.mean(0) / stds, 0, atol=0.01)
    assert_allclose((merged.covariances[slot] - expected) / np.outer(stds, stds), 0, atol=0.02)


def test_a_density_of_rotations_integrates_to_one_and_has_its_samples_moments(rng):
    means = gm.SO3.exp(np.array([[3, 0, 0.5], [2.6, 0.6, 0]]))
    mixture = gm.GaussianMixture([0.7, 0.3], means, [mm.covariance(3, 0.45, i) for i in (0, 1)])
    uniform = gm.SO3(rng.normal(size=(1_000_000, 4)))
    assert_allclose(8 * np.pi**2 * np.mean(mixture.prob(uniform)), 1, atol=0.02)
    narrow = gm.GaussianMixture(mixture.weights, means, mixture.covariances / 10)
    points = gm.DiracMixture(narrow.sample(100_000, key=KEY))
    assert_allclose(points.mean().minus(narrow.mean()), 0, atol=0.004)
    assert_allclose(points.covariance(), narrow.covariance(), atol=0.001)


def test_an_unknown_heading_keeps_the_tilt_and_the_position_in_the_worlds_frame(rng):
    rotation, axis = Rotation.from_rotvec([0.3, -0.5, 1]), np.array([0, 0.6, 0.8])
    pose = gm.SE3(gm.SO3.from_xyzw(rotation.as_quat()), [1, 2, 3])
    covariance = mm.covariance(8, 0.1, 0)
    prior = gm.gaussian({"body": {"pose": pose}, "clock": [4, 5]}, covariance)
    mixture = gm.with_unknown_heading(prior, "body.pose", 6, axis=5 * axis)
    assert_allclose(mixture.weights, 1 / 6)
    assert_allclose(mixture.means["body"]["pose"].translation, np.tile([1, 2, 3], (6, 1)))
    up = rotation.inv().apply(axis)
    projector = block_diag(rotation.as_matrix(), np.eye(3) - np.outer(up, up), np.eye(2))
    expected = projector @ covariance @ projector.T
    expected[3:6, 3:6] += np.outer(up, up) * (np.pi / 6) ** 2
    for k, found in enumerate(mixture.means["body"]["pose"].rotation.as_matrix()):
        turn = Rotation.from_rotvec(axis * k * np.pi / 3)
        assert_allclose(found, (turn * rotation).as_matrix(), atol=1e-14)
        to_world = block_diag(found, np.eye(5))
        assert_allclose(to_world @ mixture.covariances[k] @ to_world.T, expected, atol=1e-14)


def test_an_unknown_heading_in_the_plane_is_even():
    covariance = mm.covariance(2, 1, 0)
    plain = gm.with_unknown_heading(gm.gaussian([3.0, 1.0], covariance), 0, 8)
    named = gm.gaussian({"a": gm.SO2(3.0), "b": 1.0}, covariance)
    named = gm.with_unknown_heading(named, "a", 8).marginal([0, 1])
    for mixture in (plain, named):
        density = mixture.marginal([0]).prob(np.linspace(-4, 4, 99)[:, None])
        assert_allclose(2 * np.pi * density, 1, atol=0.015)
        assert_allclose(
            mixture.covariances[3], np.diag([(np.pi / 8) ** 2, covariance[1, 1]]), 0, 1e-14
        )


class Pair(NamedTuple):
    direction: gm.UnitVector
    poses: list


class Body(eqx.Module):
    pair: Pair
    rotation: mm.MatrixRotation
    name: str = eqx.field(static=True)


def stored_values():
    pair = Pair(gm.UnitVector([0, 3, 4]), [gm.SE2(gm.SO2(1.0), [2, 3]), gm.SE3.identity()])
    prior = gm.gaussian({"body": Body(pair, mm.MatrixRotation(np.eye(3)), "a"), "t": 2.0}, 0.25)
    model = gm.StateSpaceModel(
        prior, gm.Additive(lambda x, u: x, 0.1), gm.Additive(lambda x, u: x["t"], 1.0)
    )
    return {"mixture": prior, "points": gm.DiracMixture(prior.means), "state": gm.EKF().init(model)}


def test_saved_parts_come_back_and_format_4_still_opens(tmp_path):
    for name, value in stored_values().items():
        gm.save(tmp_path / name, value)
        assert eqx.tree_equal(gm.load(tmp_path / name), value)
        stored = gm.load(Path(__file__).parents[1] / "studies" / "format_4" / f"{name}.npz")
        assert eqx.tree_equal(stored, value, atol=1e-14)
    arrays = dict(np.load(tmp_path / "state"))
    for old, new, message in (("Pair", "Trio", "a Trio.*Define"), ("[3, 3]", "[3]", "damaged")):
        np.savez(tmp_path / "x.npz", **arrays | {"header": str(arrays["header"]).replace(old, new)})
        with pytest.raises(gm.StorageError, match=message):
            gm.load(tmp_path / "x.npz")


class Backwards(gm.AbstractManifold):
    x: jax.Array

    def plus(self, tangent):
        return Backwards(self.x + tangent)

    def minus(self, other):
        return other.x - self.x


def prior_of(rotation=None, covariance=1.0, **options):
    return gm.gaussian({"R": rotation or gm.SO3.identity(), "b": [0, 0]}, covariance, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prior_of(gm.SO3(np.zeros(4))), r"`mean\['R'\]` has a quaternion of zero length"),
        (lambda: prior_of(gm.SO3(np.full(4, np.nan))), r"`mean\['R'\].quaternion` must be finite"),
        (lambda: prior_of(gm.SO3(np.ones((2, 4)))), r"`mean\['R'\]` is a stack"),
        (lambda: prior_of(Backwards(np.zeros(2))), r"`mean\['R'\]` is a Backwards.*must be d"),
        (lambda: prior_of("north"), r"`mean\['R'\]` must hold real numbers"),
        (lambda: prior_of(covariance=np.eye(6)), r"shape \(5, 5\) to match the tangent space"),
        (lambda: prior_of(covariance={"R": np.eye(4), "b": 1}), r"covariance\['R'\].*dimension 3"),
        (lambda: prior_of(covariance={"R": 1, "b": -1}), r"covariance\['b'\].*negative"),
        (lambda: prior_of(covariance={"R": 1, "B": 1}), r"lacks.*'b'.*unknown part \['B'\]"),
        (lambda: prior_of(angles=[0]), "gm.SO2"),
        (lambda: prior_of().marginal([2]), r"reaches into the part \['R'\]"),
        (lambda: gm.DiracMixture({"a": np.ones(3), "b": np.ones(2)}), r"`points\['b'\]` has shape"),
        (lambda: gm.with_unknown_heading(prior_of(), "r", 8), r"one of \['R', 'b'\]"),
        (lambda: gm.with_unknown_heading(prior_of(), "b", 8), "must be a gm.SO2 or a gm.SO3"),
        (lambda: gm.mse(prior_of(), np.zeros(6)), "`states` must have the parts"),
        (lambda: gm.lcd_sample(prior_of(), 9), "`mixture` has named parts"),
        (lambda: gm.isd(prior_of(), prior_of()), "`a` has named parts"),
    ],
)
def test_mistakes_name_the_part(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
