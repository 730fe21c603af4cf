import numpy as np
import pytest
from drawn_models import numbers
from shapes import QUICK, SHAPES, drawn_shape

from gmjax.filters.drivers import known_noise


def pytest_generate_tests(metafunc):
    """Give a law each shape that it `holds_for`. A shape's laws share a worker, and its program."""
    if "shape" not in metafunc.fixturenames:
        return
    shapes = SHAPES + [drawn_shape(seed) for seed in range(metafunc.config.getoption("--shapes"))]
    # A law that is marked as a study compiles a second program for each of its shapes.
    is_costly = metafunc.definition.get_closest_marker("study") is not None
    if is_costly and not metafunc.config.getoption("--long"):
        shapes = [shape for shape in shapes if shape in QUICK or shape not in SHAPES]
    shapes = list(filter(getattr(metafunc.function, "holds_for", lambda shape: True), shapes))
    if metafunc.config.getoption("--user-settings"):
        # These compile three times as slowly, so each filter gets only its first shape.
        firsts = {shape.filter: shape for shape in reversed(shapes)}
        shapes = [shape._replace(dtype=np.float32) for shape in firsts.values()]

    def parameter(shape):
        marks = [pytest.mark.xdist_group(str(shape)), *[pytest.mark.study] * (shape not in QUICK)]
        marks += [pytest.mark.optimized] * (shape.filter == "EnGMF")
        return pytest.param(shape, marks=marks, id=str(shape))

    metafunc.parametrize("shape", list(map(parameter, shapes)))


@pytest.fixture(autouse=True)
def one_program(monkeypatch, request):
    """Compile the search for exact readings whatever R is, so that all numbers share a program."""
    if not request.config.getoption("--user-settings"):
        monkeypatch.setattr(known_noise, "marked_if_noisy", lambda sensor: sensor)


@pytest.fixture
def draws(shape, request):
    """Sets of numbers for the shape. A failure prints the seed of the last."""

    def generate():
        for seed in range(request.config.getoption("--laws")):
            print("seed", seed)
            yield numbers(shape, seed)

    return generate()
