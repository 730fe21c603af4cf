"""A pytree of arrays as one vector of integers, bit for bit.

A call of compiled code from Python costs some microseconds for each array that goes in or comes
out, which for a small filter is more than its arithmetic. So a live filter passes single vectors.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Int, PyTree


class Packing:
    """The layout of pytrees like `example`, in words as wide as the floating-point `dtype`.

    A real number keeps its bits, and an integer or a boolean its value.
    """

    def __init__(self, example: PyTree, dtype: DTypeLike):
        self._structure: Any = jax.tree.structure(example)
        self.real = np.dtype(dtype)
        self.word = np.dtype(f"int{8 * self.real.itemsize}")
        self.size = 0
        self._leaves: list[tuple[slice, tuple[int, ...], np.dtype, bool]] = []
        for leaf in jax.tree.leaves(example):
            entries = slice(self.size, self.size + math.prod(leaf.shape))
            is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
            self._leaves.append((entries, leaf.shape, leaf.dtype, is_real))
            self.size = entries.stop

    def pack(self, tree: PyTree) -> Int[Array, " size"]:
        """The words of a pytree, in compiled code."""
        words = []
        for leaf, (*_, is_real) in zip(jax.tree.leaves(tree), self._leaves, strict=True):
            if is_real:
                leaf = lax.bitcast_convert_type(leaf.astype(self.real), self.word)
            words.append(leaf.astype(self.word).ravel())
        return jnp.concatenate(words)

    def unpack(self, words: Int[Array, " size"]) -> PyTree:
        """The inverse of `pack`."""
        leaves = []
        for entries, shape, dtype, is_real in self._leaves:
            leaf = words[entries].reshape(shape)
            leaf = lax.bitcast_convert_type(leaf, self.real) if is_real else leaf
            leaves.append(leaf.astype(dtype))
        return self._structure.unflatten(leaves)

    def views(self, words: Int[np.ndarray, "*stack size"]) -> Any:
        """`unpack` on the host, without a copy. Integers and booleans stay words."""
        reals = words.view(self.real)
        leaves = []
        for entries, shape, _, is_real in self._leaves:
            leaf = (reals if is_real else words)[..., entries]
            leaves.append(leaf if len(shape) == 1 else leaf.reshape(words.shape[:-1] + shape))
        return self._structure.unflatten(leaves)
