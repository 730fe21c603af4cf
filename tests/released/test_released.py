"""Programs that were written against a release keep working."""

from collections import namedtuple
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from interface import interface
from numpy.testing import assert_allclose

import gmjax as gm

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def accepts(now, before):
    """Whether every call that fitted the parameters `before` fits those of `now`."""
    if any(p.startswith("*") for p in before):
        return now == before
    places, names = ([p.rstrip("=") for p in ps if p[0] != "."] for ps in (now, before))
    optional, was_optional = ({p.strip(".="): p[-1] == "=" for p in ps} for ps in (now, before))
    return (
        places[: len(names)] == names
        and all(optional.get(name, -1) >= was for name, was in was_optional.items())
        and all(optional[name] for name in optional.keys() - was_optional.keys())
    )


def test_the_comparison_sees_each_kind_of_break():
    assert accepts(["a", "b=", "c=", ".d="], ["a", "b", ".c="])
    for now in (["a"], ["b=", "a"], ["a", "b"], ["a", ".b="], ["a", "b=", ".c"]):
        assert not accepts(now, ["a", "b="])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_signature(release):
    now, lines = interface(), [line.split() for line in release.read_text().splitlines()]
    assert len(lines) > 100
    assert [name for name, *before in lines if not accepts(now.get(name, ["gone"]), before)] == []


@pytest.mark.parametrize(
    "rule", [gm.Linearized, gm.Unscented, gm.Cubature, gm.GaussHermite, gm.LCDPoints]
)
def test_a_rule_fits_a_batch_of_gaussians(rule, rng):
    a, means, factors = (rng.normal(size=shape) for shape in ((3, 2), (2, 4), (2, 2, 4)))
    mean, slope, residual = rule().fit(lambda x: jnp.tensordot(a, x, 1), means, factors)
    assert_allclose(mean, a @ means)
    assert_allclose(slope, np.tensordot(a, factors, 1), atol=1e-7)
    assert_allclose(residual, 0, atol=1e-7)


@pytest.mark.parametrize("split", [gm.MatchedSplit, gm.LCDPoints, gm.RandomSplit])
def test_a_split_gives_its_points(split):
    count, error = (4000, 0.1) if split.is_random else (6, 1e-9)
    log_weights, points = split().points((2, count, 3), float, jnp.array([1, 2], jnp.uint32))
    assert points.shape == (2, count, 3)
    weighted = np.exp(log_weights[None, :, 0]) * points[..., 0]
    assert_allclose(weighted @ points[..., 0].T, np.eye(2), atol=error)


def test_named_tuples_of_numbers_are_still_vectors_for_a_plain_state():
    def run(pack):
        dynamics = gm.Additive(lambda x, u: pack(x[0] + x[1], x[1]), pack(0.1, 0.2))
        sensor = gm.Additive(lambda x, u: pack(x[1], x[0]), pack(0.3, 0.4), angles=[1])
        model = gm.StateSpaceModel(gm.gaussian([0, 1], 1), dynamics, sensor)
        return gm.run_filter(gm.EKF(), model, [pack(1.0, 2.0), pack(0.5, 3.0)]).means

    assert_allclose(run(namedtuple("Pair", "b a")), run(lambda *x: list(x)))
