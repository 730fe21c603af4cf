from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmjax._jax import loops
from gmjax._jax.coroutine import Coroutine


class Answer(NamedTuple):
    point: jax.Array
    value: jax.Array
    slope: jax.Array


def evaluate(x):
    return Answer(x, jnp.sqrt(1 + (x - 2) ** 2), (x - 2) / jnp.sqrt(1 + (x - 2) ** 2))


def descend(callback, first, step):
    """Gradient descent with backtracking: calls in a loop, in a nested loop, and after both."""

    def iterate(at):
        def halve(trial):
            return callback((trial.point + at.point) / 2)

        trial = callback(at.point - step * at.slope)
        return loops.while_loop(lambda trial: trial.value > at.value, halve, trial)

    last = loops.while_loop(lambda at: jnp.abs(at.slope) > 0.05, iterate, first)
    return last.point, callback(last.point + 1).value


def as_coroutine(program, step):
    """The program's result, and the points that it asked for."""
    first = evaluate(jnp.zeros(()))
    resume = jax.jit(lambda state, answer: state.resume(program, answer, step))
    state = resume(Coroutine.start(program, first, step), first)
    points = []
    while not state.is_done:
        points.append(float(state.point))
        state = resume(state, evaluate(state.point))
    return state.result, points


@pytest.mark.parametrize("step", [0.7, 11.0])
def test_a_coroutine_asks_for_the_points_that_plain_loops_do(step):
    expected_points = []

    def record(x):
        expected_points.append(float(x))
        return evaluate(x)

    with jax.disable_jit():
        expected = descend(record, evaluate(jnp.zeros(())), step)
    result, points = as_coroutine(descend, jnp.asarray(step))
    assert len(points) > 4
    np.testing.assert_allclose(points, expected_points, rtol=1e-4)
    np.testing.assert_allclose(result, expected, rtol=1e-4)


def test_a_call_inside_a_branch_is_refused():
    def program(callback, first, step):
        return jax.lax.cond(step > 0, callback, evaluate, first.point)

    with pytest.raises(NotImplementedError, match="cannot stop in `cond`"):
        as_coroutine(program, jnp.asarray(1.0))
