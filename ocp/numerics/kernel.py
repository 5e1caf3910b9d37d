"""Evaluate CasADi expressions on NumPy batches, without conversions in between."""

import threading
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Added to a divisor that may be exactly zero.
TINY = 1e-300
_EMPTY = ca.SX(0, 1)
# The points in one call of CasADi: the first in a batch that has so many, and else the second.
# Each size needs a map of its own, which takes as long to build as to run on a light formula.
_BLOCKS = (512, 32)
# The most numbers in one call, which keeps the maps of large models small.
_MOST_NUMBERS = 1 << 16
# An axis up to this long is quicker to move to the front than to reduce in place.
_SHORT_AXIS = 16


class Kernel:
    """A compiled function of vectors, called on one point or on any batch of points.

    Each argument has its vector along the last axis; the leading axes of arrays broadcast. Each
    output has the batch's shape followed by its own: a column is `(n,)`, and an output marked
    with `matrix` is `(rows, columns)`.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence["ca.SX | matrix"]) -> None:
        self._shapes = [o.sx.shape if isinstance(o, matrix) else (o.numel(),) for o in outputs]
        flat = [o.sx.T if isinstance(o, matrix) else o for o in outputs]
        self._inputs = _slices([symbol.numel() for symbol in inputs])
        self._outputs = _slices([part.numel() for part in flat])
        whole = ca.densify(ca.veccat(*flat, _EMPTY))
        self._function = ca.Function("kernel", [ca.vcat(inputs)], [whole])
        self._width = self._inputs[-1].stop, self._outputs[-1].stop
        self._buffers: dict[tuple[int, int], Any] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        leading = {a.shape[:-1] for a in arguments if getattr(a, "ndim", 0) > 1}
        if not leading and self._width[1]:
            return self._at_one_point(arguments)
        batch = np.broadcast_shapes(*leading) if len(leading) > 1 else next(iter(leading), ())
        packed = np.empty((*batch, self._width[0]))
        for argument, where in zip(arguments, self._inputs, strict=True):
            packed[..., where] = argument
        result = np.empty((*batch, self._width[1]))
        if result.size:
            rows = result.reshape(-1, self._width[1])
            self._run(packed.reshape(len(rows), self._width[0]), rows)
        pairs = zip(self._outputs, self._shapes, strict=True)
        return [result[..., where].reshape(batch + shape) for where, shape in pairs]

    def _at_one_point(self, arguments: Sequence[Any]) -> list[Array]:
        """Integrators call this way very often, so the arrays stay bound to CasADi's buffer."""
        if (key := (threading.get_ident(), 0)) not in self._buffers:
            # CasADi's stubs ask for a size that its binding works out by itself.
            binding: Any = self._function.buffer()
            (buffer, run), arrays = binding, [*map(np.empty, self._width)]
            buffer.set_arg(0, arrays[0].data)
            buffer.set_res(0, arrays[1].data)
            pairs = zip(self._outputs, self._shapes, strict=True)
            views = [arrays[1][where].reshape(shape) for where, shape in pairs]
            self._buffers[key] = run, arrays[0], views, buffer
        run, packed, views, _ = self._buffers[key]
        for argument, where in zip(arguments, self._inputs, strict=True):
            packed[where] = argument
        run()
        return [view.copy() for view in views]

    def _run(self, packed: Array, result: Array) -> None:
        start, thread, most = 0, threading.get_ident(), 1 + _MOST_NUMBERS // self._width[1]
        arguments, results = packed.data, result.data
        while left := len(packed) - start:
            size = min(left, most, _BLOCKS[left < _BLOCKS[0]])
            if (thread, size) not in self._buffers:
                self._buffers[thread, size] = self._function.map(size).buffer()
            buffer, run = self._buffers[thread, size]
            buffer.set_arg(0, arguments[start : start + size])
            buffer.set_res(0, results[start : start + size])
            run()
            start += size


class matrix:
    """Marks a kernel output that keeps two axes even when it has one row or column."""

    def __init__(self, sx: ca.SX) -> None:
        self.sx = sx


def finite_or_zero(values: Any) -> Array:
    """For values probed at arbitrary points: one outside a formula's domain counts for nothing."""
    return np.where(np.isfinite(values), values, 0.0)


def largest(values: Array) -> Array:
    """The largest size along the last axis. NumPy is slow to reduce a short axis where it lies."""
    if values.shape[-1] > _SHORT_AXIS or values.ndim == 1:
        return np.abs(values).max(axis=-1, initial=0.0)
    return np.abs(values.T, order="C").max(axis=0, initial=0.0).T


def jacobian(of: ca.SX, by: ca.SX) -> matrix:
    return matrix(ca.jacobian(of, by))


def column(parts: Sequence[Any]) -> ca.SX:
    """`parts` stacked; an empty column if there are none."""
    return ca.vcat([_EMPTY, *parts])


def split(vector: ca.SX) -> list[ca.SX]:
    return [vector[i] for i in range(vector.numel())]


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
