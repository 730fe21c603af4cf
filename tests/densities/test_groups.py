"""The groups and the sphere, against SciPy and the matrix exponential."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import gmjax as gm

# On both sides of each point where a series takes over, in either dtype.
ANGLES = np.array([0, 1e-20, 1e-7, 1e-3, 0.088, 0.091, 0.19, 0.21, 0.39, 0.41, 0.43, 0.45, 0.99])
ANGLES = np.r_[ANGLES, 1.01, 1.99, 2.01, 3, np.pi - 1e-4]
DIMENSIONS = {gm.SO2: (0, 1), gm.SO3: (0, 3), gm.SE2: (2, 1), gm.SE3: (3, 3)}


def tangents(group, rng, angles=ANGLES):
    linear, angular = (rng.normal(size=(len(angles), n)) for n in DIMENSIONS[group])
    angular *= (angles / np.linalg.norm(angular, axis=1))[:, None]
    return np.hstack([linear, angular])


def generator(group, tangent):
    linear, angular = np.split(tangent, [DIMENSIONS[group][0]])
    turn = np.cross(np.eye(3), angular) if len(angular) == 3 else angular * [[0, -1], [1, 0]]
    return np.block([[turn, linear[:, None]], [np.zeros(len(turn) + 1)]]) if len(linear) else turn


def exp_with_derivatives(group, tangent, a, b):
    """exp, and its derivatives along a and along both a and b, from one larger exponential."""
    x, a, b = (generator(group, v) for v in (tangent, a, b))
    o = 0 * x
    blocks = expm(np.block([[x, a, b, o], [o, x, o, b], [o, o, x, a], [o, o, o, x]]))
    value, along_a, _, along_both = np.split(blocks[: len(x)], 4, 1)
    return value, along_a, along_both


def with_derivatives(fn):
    def along(fn, direction):
        return lambda x: jax.jvp(fn, (x,), (direction,))[1]

    return jax.jit(jax.vmap(lambda x, a, b: (fn(x), along(fn, a)(x), along(along(fn, a), b)(x))))


@pytest.mark.parametrize("group", DIMENSIONS)
def test_exp_and_log_are_right_to_second_order(group, dtype, rng):
    x = tangents(group, rng)
    a, b = rng.normal(size=(2, *x.shape))
    arguments = [v.astype(dtype) for v in (x, a, b)]

    def both(tangent):
        element = group.exp(tangent)
        return jnp.concatenate([element.as_matrix().ravel(), element.log()])

    found = with_derivatives(both)(*arguments)
    exact = zip(
        *(exp_with_derivatives(group, *row) for row in zip(x, a, b, strict=True)), strict=True
    )
    for order, (ours, matrices, logs) in enumerate(zip(found, exact, (x, a, 0 * x), strict=True)):
        assert ours.dtype == dtype
        expected = np.hstack([np.reshape(matrices, (len(x), -1)), logs])
        assert_allclose(ours, expected, atol=(2e-6 if dtype == np.float32 else 2e-14) * 8**order)


def test_derivatives_at_exactly_half_a_turn_and_in_reverse_mode(dtype):
    half_turn = gm.SE3(gm.SO3(np.array([0, 0.6, 0, 0.8], dtype)), np.array([1, 2, 3], dtype))
    a = np.array([0.3, -0.2, 0.5, -0.1, 0.4, -0.7])

    @jax.jit
    def derivatives(pose):
        def through_log(t):
            moved = gm.SE3.from_matrix(pose.plus(t * a.astype(dtype)).as_matrix())
            return gm.SE3.exp(moved.log()).as_matrix()

        return jax.jacrev(through_log)(dtype(0)), jax.hessian(through_log)(dtype(0))

    for pose in (half_turn, gm.SE3.identity(dtype)):
        matrix, step = np.asarray(pose.as_matrix()), generator(gm.SE3, a)
        expected = matrix @ step, matrix @ step @ step
        assert_allclose(derivatives(pose), expected, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("group", DIMENSIONS)
def test_operations_are_those_of_the_matrices(group, rng):
    x, y = tangents(group, rng), tangents(group, rng)[::-1]
    a, b = (np.array([expm(generator(group, row)) for row in rows]) for rows in (x, y))
    size = 2 if group in (gm.SO2, gm.SE2) else 3
    points = rng.normal(size=(len(x), size))

    @jax.jit
    def operations(a, b):
        first, second = group.from_matrix(a), group.from_matrix(b)
        elements = first @ second, first.inverse(), first.plus(y), second.plus(first.minus(second))
        return [each.as_matrix() for each in (*elements, first[3])], first @ points

    matrices, moved = operations(a, b)
    for ours, expected in zip(matrices, (a @ b, np.linalg.inv(a), a @ b, a, a[3]), strict=True):
        assert_allclose(ours, expected, atol=1e-13)
    homogeneous = np.c_[points, np.ones(len(x))][:, : a.shape[-1]]
    assert_allclose(moved, np.einsum("kij,kj->ki", a, homogeneous)[:, :size], atol=1e-13)
    assert_allclose(group.identity().as_matrix(), np.eye(a.shape[-1]))


def test_conversions_agree_with_scipy(rng):
    rotations = Rotation.from_quat(rng.normal(size=(20, 4)))
    ours = gm.SO3.from_xyzw(3 * rotations.as_quat())
    assert_allclose(ours.as_xyzw(), rotations.as_quat(), atol=1e-15)
    assert_allclose(ours.log(), rotations.as_rotvec(), atol=1e-14)
    for letters in itertools.product("xyz", repeat=3):
        if letters[1] in letters[::2]:
            continue
        for sequence in ("".join(letters), "".join(letters).upper()):
            angles = rotations.as_euler(sequence)
            assert_allclose(ours.as_euler(sequence), angles, atol=1e-13)
            assert_allclose(gm.SO3.from_euler(sequence, angles).minus(ours), 0, atol=1e-13)
    locked = gm.SO3.from_euler("ZYX", [0.3, np.pi / 2, 1])
    assert_allclose(gm.SO3.from_euler("ZYX", locked.as_euler("ZYX")).minus(locked), 0, atol=1e-13)
    assert_allclose((gm.SO2(3.0) @ gm.SO2.exp(3.0)).angle, 6 - 2 * np.pi)


def test_a_unit_vector_moves_along_great_circles(dtype, rng):
    starts = rng.normal(size=(len(ANGLES), 3))
    starts[:3] = [0, 0, 1], [0, 0, -1], [1, 0, 0]
    x = gm.UnitVector(starts.astype(dtype))
    steps = tangents(gm.SO3, rng, np.minimum(ANGLES, 3))[:, :2].astype(dtype)
    a, b = rng.normal(size=(2, *steps.shape)).astype(dtype)
    eps = np.finfo(dtype).eps
    ends = np.asarray(x.plus(steps).vector, float)
    assert_allclose(np.linalg.norm(ends, axis=1), 1, atol=8 * eps)
    assert_allclose(np.sum(ends * x.vector, 1), np.cos(np.linalg.norm(steps, axis=1)), atol=8 * eps)

    def round_trip(start, *rest):
        return with_derivatives(lambda d: start.plus(d).minus(start))(*(v[None] for v in rest))

    found = jax.jit(jax.vmap(round_trip))(x, steps, a, b)
    for order, (ours, expected) in enumerate(zip(found, (steps, a, 0 * a), strict=True)):
        assert_allclose(ours[:, 0], expected, atol=50 * eps * 20**order)
    assert_allclose(np.linalg.norm(gm.UnitVector(-x.vector).minus(x), axis=1), np.pi, atol=8 * eps)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.SO3([1, 0, 0]), r"`quaternion` must have shape \(..., 4\)"),
        (lambda: gm.SO3.from_matrix(np.diag([1, 1, -1])), "determinant 1"),
        (lambda: gm.SE2.from_matrix(2 * np.eye(3)), "orthogonal"),
        (lambda: gm.SO3.identity() @ gm.SE3.identity(), "another SO3"),
        (lambda: gm.SO3.identity() @ np.ones(2), "`point` must have shape"),
        (lambda: gm.SE3(np.eye(3), np.zeros(3)), "`rotation` must be a gm.SO3"),
        (lambda: gm.SE3(gm.SO3.identity(), np.zeros((2, 3))), "stack of shape"),
        (lambda: gm.SO3.from_euler("Zyx", [0, 0, 0]), "`sequence` must name three axes"),
        (lambda: gm.SO3.identity()[0], "not a stack"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
