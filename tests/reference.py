"""Plain, slow computations that the tests compare with."""

import itertools

import gpflow
import numpy as np
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.special import expected_log_square


def gauss_legendre(box, panels, order=10, breaks=()):
    """Nodes [N, D] and weights [N]. Every axis gets a panel edge at those `breaks` inside it."""
    x, w = np.polynomial.legendre.leggauss(order)
    nodes, weights = [], np.ones(())
    for low, high in zip(box.lower, box.upper, strict=True):
        edges = np.unique(np.clip(np.r_[np.linspace(low, high, panels + 1), breaks], low, high))
        half = np.diff(edges)[:, None] / 2
        nodes.append((edges[:-1, None] + half * (1 + x)).ravel())
        weights = np.multiply.outer(weights, (half * w).ravel())
    return np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, box.dim), weights.ravel()


def uniform(box, count, seed=0):
    return np.random.default_rng(seed).uniform(box.lower, box.upper, (count, box.dim))


def perturb(model, size=0.3, seed=0):
    """Move every trainable variable, so that no test passes by a symmetry of the start."""
    rng = np.random.default_rng(seed)
    for variable in model.trainable_variables:
        variable.assign_add(
            size * rng.normal(size=variable.shape) / max([1, *variable.shape]) ** 0.5
        )
    return model


def _kron(matrices):
    operators = [tf.linalg.LinearOperatorFullMatrix(matrix) for matrix in matrices]
    return tf.linalg.LinearOperatorKronecker(operators).to_dense()


class DenseVBPP:
    """A model's q(u) as a dense mean and covariance, evaluated by GPflow and the paper's eq. 9."""

    def __init__(self, model, posterior=None):
        self.model, self.pair = model, (model.inducing_variable, model.kernel)
        self.kuu = gpflow.covariances.Kuu(*self.pair)
        if isinstance(model.inducing_variable, gpflow.inducing_variables.InducingPoints):
            jitter = gpflow.default_jitter() * tf.reduce_mean(tf.linalg.diag_part(self.kuu))
            self.kuu += jitter * np.eye(len(self.kuu))
        posterior = posterior or model.latent_function().posterior()
        to_u = self.kuu @ _kron(posterior.transforms)
        roots, scales, _, blocks = posterior.covariance
        root = (to_u @ _kron(roots) if roots else to_u) * tf.sqrt(tf.reshape(scales, [-1]))
        if blocks is not None:
            rows = blocks.dense_block.take(tf.reshape(to_u, [-1, *scales.shape]))
            root = tf.concat(
                [root, tf.transpose(tf.reshape(blocks.roots @ rows, [-1, len(to_u)]))], 1
            )
        self.m = to_u @ tf.reshape(posterior.mean, [-1, 1])
        self.S = root @ tf.transpose(root)
        self.q_sqrt = tf.linalg.cholesky(self.S)[None]

    def predict_f(self, X, full_cov=False):
        kuf, kff = gpflow.covariances.Kuf(*self.pair, X), self.model.kernel(X, full_cov=full_cov)
        return gpflow.conditionals.base_conditional(
            kuf, self.kuu, kff, self.m, q_sqrt=self.q_sqrt, full_cov=full_cov
        )

    def elbo(self):
        model, domain = self.model, self.model.domain
        beta, inverse = model.likelihood.offset, tf.linalg.inv(self.kuu)
        psi, phi = gc.integrals.Psi(*self.pair, domain), gc.integrals.Phi(*self.pair, domain)
        second_moment = self.S + self.m @ tf.transpose(self.m)
        area = (
            tf.linalg.trace(inverse @ second_moment @ inverse @ psi - inverse @ psi)
            + 2 * beta * tf.reduce_sum(phi[None] @ inverse @ self.m)
            + (beta**2 + model.kernel(domain.bounds.lower[None])[0, 0]) * domain.volume
        )
        mean, variance = self.predict_f(model.events)
        events = tf.reduce_sum(expected_log_square(mean + beta, variance))
        kl = gpflow.kullback_leiblers.gauss_kl(self.m, self.q_sqrt, self.kuu)
        return events - model.num_observations * area - kl


def value_and_gradients(function, variables):
    with tf.GradientTape() as tape:
        tape.watch(variables)
        value = function()
    return value, [tf.convert_to_tensor(g) for g in tape.gradient(value, variables)]


def assert_close(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)))


def assert_gradients_match_differences(function, variables, tolerance=1e-6, step=1e-5):
    """Along one random direction in each variable."""
    _, gradients = value_and_gradients(function, variables)
    rng = np.random.default_rng(0)
    for variable, gradient in zip(variables, gradients, strict=True):
        start, direction = variable.numpy(), rng.normal(size=variable.shape)
        values = []
        for sign in (1, -1):
            variable.assign(start + sign * step * direction)
            values.append(float(function()))
        variable.assign(start)
        expected = (values[0] - values[1]) / (2 * step)
        np.testing.assert_allclose(
            np.sum(gradient * direction), expected, rtol=tolerance, atol=tolerance
        )


RING = [(0, 0), (10, 0), (10, 3), (4, 4), (3, 10), (0, 9)]
HOLED = gc.Polygon(shapely.Polygon(RING, [[(1, 1), (2, 1), (2, 3)]]))


def trapezoid_rule(geometry, order=24):
    """Nodes [N, 2] and positive weights over a polygon, by vertical strips between its vertices."""
    x, w = np.polynomial.legendre.leggauss(order)
    cuts, (_, bottom, _, top) = np.unique(shapely.get_coordinates(geometry)[:, 0]), geometry.bounds
    nodes, weights = [], []
    for left, right in itertools.pairwise(cuts):
        for across, width in zip(
            left + (right - left) * (1 + x) / 2, (right - left) * w / 2, strict=True
        ):
            line = geometry.intersection(shapely.LineString([(across, bottom), (across, top)]))
            for _, low, _, high in shapely.bounds(shapely.get_parts(line)) if line else ():
                nodes.append(np.c_[np.full(order, across), low + (high - low) * (1 + x) / 2])
                weights.append(width * (high - low) * w / 2)
    return np.concatenate(nodes), np.concatenate(weights)


def product_rule(first, second):
    """The rule for a product of two domains, from theirs."""
    (x, v), (y, w) = first, second
    return np.c_[np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1))], np.outer(v, w).ravel()
