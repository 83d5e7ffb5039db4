"""Preconditioned conjugate gradients, for many right-hand sides and shifts at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import tensorflow as tf

from .._checks import Array

Operator: TypeAlias = Callable[[tf.Tensor], tf.Tensor]  # From rows [S, n] to rows [S, n].

MAX_ITERATIONS = 5000


class Solution(NamedTuple):
    """`converged` is false if the iterations ran out or the residual is not finite."""

    x: tf.Tensor
    converged: tf.Tensor


def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The inner products of rows [..., n], as [..., 1]."""
    return tf.reduce_sum(a * b, axis=-1, keepdims=True)


class _Shifted(NamedTuple):
    """The shifted systems. Their residuals are `scale` times that of the unshifted one."""

    x: tf.Tensor  # [J, S, n]
    direction: tf.Tensor  # [J, S, n]
    scale: tf.Tensor  # [J, S, 1]
    carry: tf.Tensor  # [J, S, 1]

    def advance(
        self, shifts: Array, step: tf.Tensor, turn: tf.Tensor, preconditioned: tf.Tensor
    ) -> "_Shifted":
        ratio = 1 / (1 + step * (shifts[:, None, None] + self.carry))
        scale = self.scale * ratio
        return _Shifted(
            self.x + (step * ratio) * self.direction,
            scale * preconditioned + (turn * ratio**2) * self.direction,
            scale,
            tf.math.divide_no_nan(turn, step) * (1 - ratio),
        )


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: tf.Tensor,
    tolerance: Any,
    shifts: Array | None = None,
) -> Solution:
    """
    Solve B x = rhs for each row of `rhs` [S, n]. It has no gradient.

    :param multiply: applies B, which is symmetric and positive definite.
    :param precondition: applies P⁻¹, for such a P near B.
    :param tolerance: on the length of each row's residual.
    :param shifts: J positive numbers. With them it solves (B + shift · P) x = rhs for each, as
        [J, S, n], from the same products.
    """
    rhs = tf.stop_gradient(rhs)
    preconditioned = precondition(rhs)
    size = dot(rhs, preconditioned)
    if shifts is None:
        start: Any = tf.zeros_like(rhs)
    else:
        directions = tf.broadcast_to(preconditioned, [len(shifts), *rhs.shape])
        ones = tf.ones_like(directions[..., :1])
        start = _Shifted(tf.zeros_like(directions), directions, ones, tf.zeros_like(ones))

    def worst(residual: tf.Tensor) -> tf.Tensor:
        squares = dot(residual, residual)
        # The maximum alone may pass over a NaN.
        return tf.sqrt(tf.reduce_max(squares) + 0 * tf.reduce_sum(squares))

    def iterate(x: Any, residual: Any, direction: Any, size: Any) -> tuple[Any, ...]:
        product = multiply(direction)
        step = tf.math.divide_no_nan(size, dot(direction, product))
        residual -= step * product
        preconditioned = precondition(residual)
        new_size = dot(residual, preconditioned)
        turn = tf.math.divide_no_nan(new_size, size)
        if shifts is None:
            x += step * direction
        else:
            x = x.advance(shifts, step, turn, preconditioned)
        return x, residual, preconditioned + turn * direction, new_size

    x, residual, *_ = tf.while_loop(
        lambda _, residual, *__: worst(residual) > tolerance,
        iterate,
        (start, rhs, preconditioned, size),
        maximum_iterations=MAX_ITERATIONS,
        parallel_iterations=1,
    )
    return Solution(tf.stop_gradient(x if shifts is None else x.x), worst(residual) <= tolerance)
