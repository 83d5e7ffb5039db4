"""Preconditioned conjugate gradients, for many right-hand sides and shifts at once."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import tensorflow as tf

from .._core.checks import Array

Operator: TypeAlias = Callable[[tf.Tensor], tf.Tensor]  # From rows [S, n] to rows [S, n].

MAX_ITERATIONS, _BLOCK = 5000, 24


class Solution(NamedTuple):
    """`converged` is false if the iterations ran out or the residual is not finite."""

    x: tf.Tensor
    converged: tf.Tensor


def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The inner products of rows [..., n], as [..., 1]."""
    return tf.reduce_sum(a * b, axis=-1, keepdims=True)


class _State(NamedTuple):
    """`size` is the residual's square, as measured by the preconditioner."""

    residual: tf.Tensor
    direction: tf.Tensor
    size: tf.Tensor

    @classmethod
    def start(cls, precondition: Operator, rhs: tf.Tensor) -> "_State":
        preconditioned = precondition(rhs)
        return cls(rhs, preconditioned, dot(rhs, preconditioned))

    def advance(self, multiply: Operator, precondition: Operator) -> tuple[Any, ...]:
        """The next state, the step's length, the old direction's share, and P⁻¹ residual."""
        product = multiply(self.direction)
        step = tf.math.divide_no_nan(self.size, dot(self.direction, product))
        residual = self.residual - step * product
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        turn = tf.math.divide_no_nan(size, self.size)
        direction = preconditioned + turn * self.direction
        return _State(residual, direction, size), step, turn, preconditioned


def _longest(squares: tf.Tensor) -> tf.Tensor:
    # The maximum alone may pass over a NaN.
    return tf.sqrt(tf.reduce_max(tf.abs(squares)) + 0 * tf.reduce_sum(squares))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: tf.Tensor, tolerance: Any
) -> Solution:
    """
    Solve B x = rhs for each row of `rhs` [S, n].

    :param multiply: applies B, which is symmetric and positive definite.
    :param precondition: applies P⁻¹, for such a P near B.
    :param tolerance: on the length of each row's residual.
    """

    def error(state: _State) -> tf.Tensor:
        return _longest(dot(state.residual, state.residual))

    def iterate(state: _State, x: tf.Tensor) -> tuple[_State, tf.Tensor]:
        following, step, *_ = state.advance(multiply, precondition)
        return following, x + step * state.direction

    state, x = tf.while_loop(
        lambda state, _: error(state) > tolerance,
        iterate,
        (_State.start(precondition, rhs), tf.zeros_like(rhs)),
        maximum_iterations=MAX_ITERATIONS,
        parallel_iterations=1,
    )
    return Solution(x, error(state) <= tolerance)


def shifted_conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: tf.Tensor, tolerance: Any, shifts: Array
) -> Solution:
    """
    Solve (B + shift · P) x = rhs for J positive shifts, as [S, J, n], with the products for one.

    The shifted residuals are multiples of the unshifted one. Their solutions and directions are
    followed as coefficients of a block of those residuals, and formed once for each block.

    :param tolerance: on each row's residual as measured by P⁻¹, which suits quadratic forms.
    """
    one_hot, ones = (
        tf.eye(1 + _BLOCK, dtype=rhs.dtype),
        tf.ones([rhs.shape[0], len(shifts), 1], rhs.dtype),
    )

    def is_unsolved(state: _State, *_: Any) -> tf.Tensor:
        return _longest(state.size) > tolerance

    def iterate(state: _State, scale: Any, carry: Any, x: Any, direction: Any, basis: Any) -> Any:
        state, step, turn, preconditioned = state.advance(multiply, precondition)
        step, turn, count = step[..., None], turn[..., None], basis.size()
        ratio = 1 / (1 + step * (shifts[:, None] + carry))
        return (
            state,
            scale * ratio,
            tf.math.divide_no_nan(turn, step) * (1 - ratio),
            x + step * ratio * direction,
            scale * ratio * one_hot[1 + count] + turn * ratio**2 * direction,
            basis.write(count, preconditioned),
        )

    def run_block(state: _State, scale: Any, carry: Any, x: Any, direction: Any) -> Any:
        basis = tf.TensorArray(rhs.dtype, 0, dynamic_size=True, element_shape=rhs.shape)
        start = state, scale, carry, ones * tf.zeros_like(one_hot[0]), ones * one_hot[0], basis
        state, scale, carry, *coefficients, basis = tf.while_loop(
            is_unsolved, iterate, start, maximum_iterations=_BLOCK, parallel_iterations=1
        )
        vectors = tf.transpose(basis.stack(), [1, 0, 2])
        move, direction = (
            own[..., :1] * direction + own[..., 1 : 1 + basis.size()] @ vectors
            for own in coefficients
        )
        return state, scale, carry, x + move, direction

    state = _State.start(precondition, rhs)
    directions = ones * state.direction[:, None]
    state, _, _, x, _ = tf.while_loop(
        is_unsolved,
        run_block,
        (state, ones, 0 * ones, tf.zeros_like(directions), directions),
        maximum_iterations=max(MAX_ITERATIONS // _BLOCK, 1),
        parallel_iterations=1,
    )
    return Solution(x, _longest(state.size) <= tolerance)


def conjugate_gradients_by_parts(
    diagonal: tf.Tensor, other: Operator, precondition: Operator, rhs: tf.Tensor, tolerance: Any
) -> Solution:
    """
    A x, where (A + diag(diagonal)) x = rhs, without a product with A, which may be infinite.

    :param precondition: applies (A + other)⁻¹. A times its result is then known by subtraction.
    :param tolerance: on each row's residual as measured by the preconditioner.
    """

    # Each vector is replaced as soon as it can be, since on the largest grids memory is short.
    def iterate(v: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
        product = v["image"] + diagonal * v["direction"]
        step = tf.math.divide_no_nan(v["size"], dot(v["direction"], product))
        v["residual"] -= step * product
        del product
        v["x"] += step * v["image"]
        preconditioned = precondition(v["residual"])
        size = dot(v["residual"], preconditioned)
        turn, v["size"] = tf.math.divide_no_nan(size, v["size"]), size
        v["direction"] *= turn
        v["direction"] += preconditioned
        preconditioned = other(preconditioned)
        v["image"] *= turn
        v["image"] += v["residual"] - preconditioned
        return v

    def is_unsolved(v: dict[str, tf.Tensor]) -> tf.Tensor:
        return _longest(v["size"]) > tolerance

    v = {"residual": rhs, "direction": precondition(rhs), "x": tf.zeros_like(rhs)}
    v |= {"image": rhs - other(v["direction"]), "size": dot(rhs, v["direction"])}
    if tf.executing_eagerly():  # There `tf.while_loop` would hold on to two more sets.
        for _ in itertools.takewhile(lambda _: is_unsolved(v), range(MAX_ITERATIONS)):
            iterate(v)
    else:
        (v,) = tf.while_loop(
            is_unsolved,
            lambda v: [iterate(dict(v))],
            [v],
            None,
            1,
            maximum_iterations=MAX_ITERATIONS,
        )
    return Solution(v["x"], _longest(v["size"]) <= tolerance)
