"""Preconditioned conjugate gradients, for many right-hand sides and shifts at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import is_traced_for_xla

# A linear function from rows [S, n] to rows [S, n].
Operator: TypeAlias = Callable[[tf.Tensor], tf.Tensor]
Tolerance: TypeAlias = float | tf.Tensor

MAX_ITERATIONS = 5000
_ITERATIONS_PER_BLOCK = 24


class Solution(NamedTuple):
    """
    The result of an iterative method.

    :ivar converged: is false if the iterations ran out or the residual is not finite.
    """

    x: tf.Tensor
    converged: tf.Tensor


def _dot(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """Return the inner products of rows [..., n], as [..., 1]."""
    return tf.reduce_sum(left * right, axis=-1, keepdims=True)


def _max_norm(squared_norms: tf.Tensor) -> tf.Tensor:
    # The maximum alone may pass over a NaN.
    return tf.sqrt(tf.reduce_max(tf.abs(squared_norms)) + 0 * tf.reduce_sum(squared_norms))


class _State(NamedTuple):
    """The residual r, the search direction, and rᵀ P⁻¹ r."""

    residual: tf.Tensor
    direction: tf.Tensor
    squared_norm: tf.Tensor

    @classmethod
    def start(cls, precondition: Operator, rhs: tf.Tensor) -> "_State":
        preconditioned = precondition(rhs)
        return cls(rhs, preconditioned, _dot(rhs, preconditioned))

    def advance(
        self, multiply: Operator, precondition: Operator
    ) -> tuple["_State", tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the next state, the step's length, the old direction's share β, and P⁻¹ r."""
        product = multiply(self.direction)
        step = tf.math.divide_no_nan(self.squared_norm, _dot(self.direction, product))
        residual = self.residual - step * product
        preconditioned = precondition(residual)
        squared_norm = _dot(residual, preconditioned)
        beta = tf.math.divide_no_nan(squared_norm, self.squared_norm)
        direction = preconditioned + beta * self.direction
        return _State(residual, direction, squared_norm), step, beta, preconditioned


def conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: tf.Tensor, tolerance: Tolerance
) -> Solution:
    """
    Solve B x = rhs for each row of `rhs` [S, n].

    :param multiply: applies B, which is symmetric and positive definite.
    :param precondition: applies P⁻¹, for such a P near B.
    :param tolerance: bounds the length of each row's residual.
    """

    def error(state: _State) -> tf.Tensor:
        return _max_norm(_dot(state.residual, state.residual))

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


class _Shifted(NamedTuple):
    """
    The state of the J shifted systems.

    :ivar scale: their residuals over the unshifted one, [S, J, 1].
    :ivar carry: what the last iteration adds to the shifts in the recurrence of `scale`.
    :ivar x: their solutions [S, J, n]. Within a block, it and `direction` hold coefficients.
    """

    scale: tf.Tensor
    carry: tf.Tensor
    x: tf.Tensor
    direction: tf.Tensor


def shifted_conjugate_gradients(
    multiply: Operator, precondition: Operator, rhs: tf.Tensor, tolerance: Tolerance, shifts: Array
) -> Solution:
    """
    Solve (B + shift · P) x = rhs for J positive shifts, as [S, J, n], with the products for one.

    The shifted residuals are multiples of the unshifted one. Their solutions and directions are
    followed as coefficients of a block of those residuals, and formed once for each block.

    :param tolerance: bounds each row's residual as measured by P⁻¹, which suits quadratic forms.
    """
    one_hot = tf.eye(1 + _ITERATIONS_PER_BLOCK, dtype=rhs.dtype)
    ones = tf.ones([rhs.shape[0], len(shifts), 1], rhs.dtype)

    def is_unsolved(state: _State, *_: object) -> tf.Tensor:
        return _max_norm(state.squared_norm) > tolerance

    def iterate(
        state: _State, shifted: _Shifted, basis: tf.TensorArray, count: tf.Tensor
    ) -> tuple[_State, _Shifted, tf.TensorArray, tf.Tensor]:
        state, step, beta, preconditioned = state.advance(multiply, precondition)
        step = step[..., None]
        beta = beta[..., None]
        ratio = 1 / (1 + step * (shifts[:, None] + shifted.carry))
        scale = shifted.scale * ratio
        shifted = _Shifted(
            scale,
            carry=tf.math.divide_no_nan(beta, step) * (1 - ratio),
            x=shifted.x + step * ratio * shifted.direction,
            direction=scale * one_hot[1 + count] + beta * ratio**2 * shifted.direction,
        )
        return state, shifted, basis.write(count, preconditioned), count + 1

    def run_block(state: _State, shifted: _Shifted) -> tuple[_State, _Shifted]:
        # The first coefficient belongs to the direction with which the block starts.
        block = shifted._replace(x=ones * tf.zeros_like(one_hot[0]), direction=ones * one_hot[0])
        # XLA needs room for a whole block, whose unused vectors are zeros.
        size = _ITERATIONS_PER_BLOCK if is_traced_for_xla() else 0
        basis = tf.TensorArray(rhs.dtype, size, dynamic_size=not size, element_shape=rhs.shape)
        state, block, basis, _ = tf.while_loop(
            is_unsolved,
            iterate,
            (state, block, basis, 0),
            maximum_iterations=_ITERATIONS_PER_BLOCK,
            parallel_iterations=1,
        )
        vectors = tf.transpose(basis.stack(), [1, 0, 2])
        move, direction = (
            weights[..., :1] * shifted.direction
            + weights[..., 1 : 1 + (size or basis.size())] @ vectors
            for weights in (block.x, block.direction)
        )
        return state, block._replace(x=shifted.x + move, direction=direction)

    state = _State.start(precondition, rhs)
    directions = ones * state.direction[:, None]
    state, shifted = tf.while_loop(
        is_unsolved,
        run_block,
        (state, _Shifted(ones, 0 * ones, tf.zeros_like(directions), directions)),
        maximum_iterations=max(MAX_ITERATIONS // _ITERATIONS_PER_BLOCK, 1),
        parallel_iterations=1,
    )
    return Solution(shifted.x, _max_norm(state.squared_norm) <= tolerance)


def conjugate_gradients_by_parts(
    diagonal: tf.Tensor,
    other: Operator,
    precondition: Operator,
    rhs: tf.Tensor,
    tolerance: Tolerance,
) -> Solution:
    """
    Return A x, where (A + diag(diagonal)) x = rhs, without a product with A, which may be infinite.

    :param other: applies a matrix near diag(diagonal).
    :param precondition: applies (A + other)⁻¹. A times its result is then known by subtraction.
    :param tolerance: bounds each row's residual as measured by the preconditioner.
    """

    # On the largest grids memory is short. So the state is a dict, in which each vector is replaced
    # as soon as it can be.
    def iterate(state: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
        product = state["A direction"] + diagonal * state["direction"]
        step = tf.math.divide_no_nan(state["squared norm"], _dot(state["direction"], product))
        state["residual"] -= step * product
        del product
        state["A x"] += step * state["A direction"]
        preconditioned = precondition(state["residual"])
        squared_norm = _dot(state["residual"], preconditioned)
        beta = tf.math.divide_no_nan(squared_norm, state["squared norm"])
        state["squared norm"] = squared_norm
        state["direction"] *= beta
        state["direction"] += preconditioned
        preconditioned = other(preconditioned)
        state["A direction"] *= beta
        state["A direction"] += state["residual"] - preconditioned
        return state

    def is_unsolved(state: dict[str, tf.Tensor]) -> tf.Tensor:
        return _max_norm(state["squared norm"]) > tolerance

    state = {"residual": rhs, "direction": precondition(rhs), "A x": tf.zeros_like(rhs)}
    state["A direction"] = rhs - other(state["direction"])
    state["squared norm"] = _dot(rhs, state["direction"])
    if tf.executing_eagerly():
        # Here `tf.while_loop` would hold on to two more sets of vectors.
        for _ in range(MAX_ITERATIONS):
            if not is_unsolved(state):
                break
            iterate(state)
    else:
        (state,) = tf.while_loop(
            is_unsolved,
            lambda state: [iterate(dict(state))],
            [state],
            maximum_iterations=MAX_ITERATIONS,
            parallel_iterations=1,
        )
    return Solution(state["A x"], _max_norm(state["squared norm"]) <= tolerance)
