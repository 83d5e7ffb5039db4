import gpflow
import numpy as np
import pytest
import scipy.stats
from gpflow.inducing_variables import FallbackSharedIndependentInducingVariables, InducingPoints

from gpflow_cox.kernels import GaussianConvolution
from tests.reference import assert_close


def shared(Z):
    return FallbackSharedIndependentInducingVariables(InducingPoints(Z))


def test_the_covariances_match_numerical_convolution():
    rng, line = np.random.default_rng(0), np.linspace(-7, 8, 601)
    scales, widths, gains = (rng.uniform(0.3, 1, shape) for shape in [(2, 2), (3, 2, 2), (3, 2)])
    kernel = GaussianConvolution(3, 2, 2, lengthscales=scales, widths=widths, gains=gains)
    X, Z = rng.random((4, 2)), rng.random((5, 2))

    def blur(points):
        """[Q, D, N, P, line]."""
        centres, deviations = (
            points.T[:, :, None, None],
            widths.transpose(1, 2, 0)[:, :, None, :, None],
        )
        return scipy.stats.norm.pdf(line, centres, deviations) * (line[1] - line[0])

    def latent(x):
        """[Q, D, n, line]."""
        return np.exp(-(((x[..., None] - line) / scales[..., None, None]) ** 2) / 2)

    twice = np.einsum("qdnpi,qdij,qdmrj->qdnpmr", blur(X), latent(line), blur(Z), optimize=True)
    expected = np.einsum("pq,rq,qnpmr->npmr", gains, gains, twice.prod(axis=1))
    assert_close(kernel.K(X, Z), expected, 1e-9)
    assert_close(kernel.K(X, Z, full_output_cov=False), np.einsum("npmp->pnm", expected), 1e-9)
    once = np.einsum("qdnpi,qdmi->qdmnp", blur(X), latent(Z.T)).prod(axis=1)
    expected = np.einsum("pq,qmnp->mqnp", gains, once)
    assert_close(gpflow.covariances.Kuf(shared(Z), kernel, X), expected, 1e-9)
    expected = [own(Z) for own in kernel.latent_kernels]
    assert_close(gpflow.covariances.Kuu(shared(Z), kernel), np.array(expected), 1e-12)
    assert_close(kernel.K_diag(X), np.einsum("npnr->npr", kernel.K(X)), 1e-12)


def test_in_gpflows_svgp_one_latent_function_fits_two_outputs():
    X = np.linspace(0, 6, 30)[:, None]
    Y, kernel = np.sin(X) * [1, 2], GaussianConvolution(2, widths=0.2)
    model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Gaussian(0.01), shared(X[::3] * 1.4 - 1))
    gpflow.set_trainable([model.likelihood, model.inducing_variable], False)
    loss = model.training_loss_closure((X, Y))
    gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options={"maxiter": 200})
    assert_close(model.predict_f(X)[0], Y, 0.05)


@pytest.mark.parametrize("options", [{"widths": [1, 2, 3]}, {"gains": 0}, {"num_latent_gps": 0}])
def test_bad_values_are_refused_by_name(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        GaussianConvolution(2, 2, **options)
