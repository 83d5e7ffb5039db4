"""MCPM against GPflow, Monte Carlo and known rates."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52, SquaredExponential, White
from gpflow.optimizers import Scipy

import gpflow_cox as gc
from gpflow_cox.models import MCPM
from tests.reference import assert_close, assert_gradients_match_differences, perturb

LINE, UNIT_CELLS = gc.Box(0, 60), gc.Box([0, 0], [4, 3])
CENTRES = np.arange(60)[:, None] + 0.5
LATENTS = np.c_[np.sin(CENTRES / 3), np.cos(CENTRES / 7)]
SMALL = np.random.default_rng(0).poisson([1.0, 4.0, 2.0], (4, 3, 3)).astype(float)


def counts_of(weights, offsets=2.5, seed=0):
    logs = LATENTS @ np.transpose(weights) + offsets
    return np.random.default_rng(seed).poisson(np.exp(logs)).astype(float), logs


def minimise(model, loss=None, **options):
    loss = loss or model.training_loss
    return Scipy().minimize(loss, model.trainable_variables, options={"ftol": 1e-12} | options)


def test_identity_weights_are_gpflows_poisson_svgp():
    def kernels():
        return [Matern32(1.0, [1.5, 1.0]), SquaredExponential(0.5, [0.9, 0.7])]

    ours = MCPM.from_counts(SMALL[..., :2], UNIT_CELLS, kernel=kernels(), weights="lgcp", offset=0)
    X, Y = ours.data
    kernel = gpflow.kernels.SeparateIndependent(kernels())
    points = gpflow.inducing_variables.SharedIndependentInducingVariables(
        gpflow.inducing_variables.InducingPoints(X)
    )
    theirs = gpflow.models.SVGP(kernel, gpflow.likelihoods.Poisson(), points, num_latent_gps=2)
    gpflow.set_trainable([ours.kernel, kernel, points], False)
    minimise(ours)
    minimise(theirs, theirs.training_loss_closure((X, Y)))
    assert float(ours.elbo()) == pytest.approx(float(theirs.elbo((X, Y))), abs=1e-4)
    anywhere = np.r_[X, X + 0.3, [[6, -1]]]
    for full in [(False, False), (True, False), (False, True), (True, True)]:
        pairs = zip(ours.predict_f(anywhere, *full), theirs.predict_f(anywhere, *full), strict=True)
        for pair in pairs:
            assert_close(*pair, 1e-3)
    for pair in zip(ours.predict_y(X), theirs.predict_y(X), strict=True):
        assert_close(*pair, 1e-3)
    assert_close(ours.predict_log_density((X, Y)), theirs.predict_log_density((X, Y)), 1e-3)


def gaussian_kl(mean, covariance, prior):
    root = np.linalg.cholesky(covariance)[None]
    return float(gpflow.kullback_leiblers.gauss_kl(np.reshape(mean, (-1, 1)), root, prior))


@pytest.mark.parametrize("descriptors", [None, [0.0, 0.4, 2.0]])
def test_the_bound_matches_monte_carlo_and_dense_divergences(descriptors):
    counts, exposure = SMALL.copy(), [1.0, np.array([[0.5], [2.0]]), 3.0]
    counts[:2, :, 1] = np.nan
    options = {"descriptors": descriptors, "exposure": exposure, "num_observations": 2}
    model = perturb(MCPM.from_counts(counts, UNIT_CELLS, num_latent_gps=2, **options), 0.5)
    (X, Y), likelihood = model.data, model.likelihood
    mean, covariance = model.predict_f(X, full_cov=True)
    kl = sum(gaussian_kl(mean[:, q], covariance[q], model.kernel.kernels[q](X)) for q in range(2))
    centred = np.c_[
        likelihood.weights, likelihood.offsets - model.get_state().components.settings.level
    ]
    for column, (prior, *given) in zip(centred.T, model._weight_columns(), strict=True):
        root = prior.root(*given).numpy()
        if descriptors is None:
            kl += gaussian_kl(column, root @ root.T, prior.variance * np.eye(3))
        else:
            kl += gaussian_kl(column, root @ root.T, prior.kernel(np.array(descriptors)[:, None]))
    volumes = 2 * np.c_[np.ones(12), np.repeat([0.5, 2.0], 6), np.full(12, 3)]
    rates = model.sample_intensity(X, 40_000, seed=0).numpy()
    logs = np.nansum(scipy.stats.poisson.logpmf(Y, volumes * rates), axis=(1, 2))
    assert float(model.elbo()) == pytest.approx(logs.mean() - kl, abs=4 * scipy.stats.sem(logs))
    assert_close(model.maximum_log_likelihood_objective(), model.elbo(), 1e-12)
    assert_gradients_match_differences(tf.function(model.training_loss), model.trainable_variables)
    batches = np.random.default_rng(0).permutation(12).reshape(3, 4)
    assert_close(np.mean([model.elbo(batch) for batch in batches]), model.elbo(), 1e-12)


WEIGHTS = [[1.0, 0.5], [0.8, -0.6], [-0.7, 0.4], [0.3, 0.9]]


@pytest.fixture(scope="module")
def gap():
    """Five types. The first is missing over a third of the line, and the last has no events."""
    counts, logs = counts_of(WEIGHTS)
    counts[20:40, 0] = np.nan
    counts = dict(zip("abcde", [*counts.T, np.zeros(60)], strict=True))
    model = MCPM.from_counts(counts, LINE, num_latent_gps=2)
    assert gc.fit(model).converged
    return model, counts, logs


def test_a_missing_region_is_recovered_from_the_other_types(gap):
    model, counts, logs = gap
    gc.fit(alone := gc.models.KroneckerLaplace.from_counts(counts["a"], LINE))
    X, truth = CENTRES[20:40], logs[20:40, 0]
    errors = [np.std(np.log(m.predict_intensity(X)[:, 0]) - truth) for m in (model, alone)]
    assert errors[0] < 0.2 and errors[0] < errors[1] / 3
    low, high = np.log(model.predict_intensity_quantiles(X, [0.01, 0.99])[..., 0])
    assert np.mean((low < truth) & (truth < high)) >= 0.9


def test_a_type_without_events_has_a_low_finite_rate(gap):
    model, counts, _ = gap
    expected = model.expected_count().numpy()
    assert 0 < expected[-1] < 3
    np.testing.assert_allclose(expected[1:4], [counts[name].sum() for name in "bcd"], rtol=0.01)


@pytest.mark.slow
def test_plain_scipy_and_adam_on_batches_come_close_to_fit(gap):
    best, counts, _ = gap
    model = MCPM.from_counts(counts, LINE, num_latent_gps=2)
    start = [variable.numpy() for variable in model.trainable_variables]
    assert model.training_loss() > best.training_loss() + 20
    assert minimise(model, maxiter=300).fun < best.training_loss() + 0.5
    Scipy.assign_tensors(model.trainable_variables, start)
    adam, rng = gpflow.keras.tf_keras.optimizers.Adam(0.05), np.random.default_rng(0)

    @tf.function
    def step(batch):
        adam.minimize(lambda: model.training_loss(batch), model.trainable_variables)

    for _ in range(600):
        step(tf.constant(rng.choice(60, 20, replace=False)))
    assert model.training_loss() < best.training_loss() + 5


def test_training_comes_back_from_where_the_mean_does_not_exist():
    model = MCPM.from_counts(SMALL, UNIT_CELLS, num_latent_gps=1)
    best = minimise(model).fun
    model.weight_priors[0].variance.assign(50.0)
    model.q.weights.log_ratios.assign(np.full((2, 3), -300.0))
    assert model.elbo() == -np.inf and np.isfinite(model.training_loss())
    with pytest.warns(gc.ModelWarning, match="order 1 of the rate does not exist"):
        assert np.isposinf(model.expected_count()).all()
        assert model.held_out_log_likelihood([[[1, 1]]] * 3) == -np.inf
        assert np.isfinite(model.predict_type_probabilities([[1, 1]])).all()
    assert np.isfinite(model.predict_intensity_quantiles([[1.2, 1.3]], 0.9)).all()
    result = gc.fit(model)
    assert result.converged and result.loss < best + 0.01 and np.isfinite(model.elbo())


def test_descriptors_predict_an_unseen_type():
    def weights(h):
        return np.stack([np.cos(h), np.sin(h)], axis=-1)

    known = np.array([0, 0.4, 0.8, 1.6, 2.0, 2.4, 2.8])
    counts = dict(zip("abcdefg", counts_of(weights(known), 2 + known / 2)[0].T, strict=True))
    table = pd.DataFrame({"h": 1e6 + 1e3 * known}, list("abcdefg"))[::-1]
    model = MCPM.from_counts(counts, LINE, num_latent_gps=2, descriptors=table)
    gc.fit(model)
    new, truth = model.predict_new_type(1e6 + 1.2e3), LATENTS @ weights(1.2) + 2.6
    low, middle, high = np.log(new.predict_intensity_quantiles(CENTRES, [0.05, 0.5, 0.95])[..., 0])
    assert np.std(middle - truth) < 0.15 * np.std(truth)
    assert np.mean((low < truth) & (truth < high)) > 0.9


def test_a_new_type_with_known_descriptors_and_no_own_part_is_the_known_one():
    options = {"descriptors": [0, 1, 3], "weight_kernel": SquaredExponential(), "num_latent_gps": 1}
    model = MCPM.from_counts(SMALL, UNIT_CELLS, **options)
    X = model.data[0]
    assert_close(
        model.predict_new_type(1).predict_intensity(X), model.predict_intensity(X)[:, 1:2], 1e-4
    )


def test_the_special_cases_of_lemma_1():
    common = MCPM.from_counts(SMALL, UNIT_CELLS, weights="mlgcp")
    np.testing.assert_array_equal(perturb(common).weights, np.c_[np.eye(3), np.ones(3)])
    counts = counts_of(WEIGHTS)[0]
    icm = MCPM.from_counts(counts, LINE, weights="icm", num_latent_gps=2)
    assert icm.kernel.kernels[0] is icm.kernel.kernels[1] and gc.fit(icm).converged
    assert not np.any(icm.likelihood.weight_variances) and not np.any(
        common.likelihood.weight_variances
    )
    # The weights are known up to a remixing, so it is their span that is recovered.
    fitted = icm.weights @ np.linalg.lstsq(icm.weights, WEIGHTS, rcond=None)[0]
    assert np.abs(fitted - WEIGHTS).max() < 0.12


def test_the_fit_is_free_of_units_and_recovers_from_a_kernel_in_the_wrong_ones():
    counts = counts_of(WEIGHTS[:2])[0]
    wide = gc.Box(1e9, 1e9 + 6e7)
    fits = [MCPM.from_counts(counts, domain) for domain in (LINE, wide)]
    assert_close(fits[1].elbo(), fits[0].elbo(), 1e-7)
    gc.fit(model := MCPM.from_counts(counts, wide, kernel=Matern52()))
    assert all(3e6 < kernel.lengthscales.numpy() < 5e7 for kernel in model.kernel.kernels)


def test_a_type_that_was_never_observed_is_reported():
    model = MCPM.from_counts({"a": SMALL[..., 0], "b": SMALL[..., 1] * np.nan}, UNIT_CELLS)
    assert "No cell of type 'b'" in model.diagnose()[-1]


def test_a_rank_that_limits_the_detail_is_reported():
    model = MCPM.from_counts(counts_of(WEIGHTS[:1], 5)[0], LINE, rank=6)
    with pytest.warns(gc.ModelWarning, match="Raise `rank`"):
        gc.fit(model)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": np.eye(2)}, ValueError, "`weights` has shape .* each of the 3 types"),
        ({"weights": "lgcp", "num_latent_gps": 2}, ValueError, "`num_latent_gps`"),
        ({"weights": "lcm"}, ValueError, "`weights` must be one of"),
        ({"offset": np.zeros(2)}, ValueError, "`offset` must be"),
        ({"descriptors": [1, 2]}, ValueError, "`descriptors` has 2 entries"),
        ({"descriptors": [[1], [2, 3], [4]]}, ValueError, r"`descriptors\[1\]` must be 1 finite"),
        ({"descriptors": [1, 2, 3], "weights": "icm"}, ValueError, 'must be "random"'),
        ({"weight_kernel": White()}, ValueError, "Pass those too"),
        ({"exposure": {0: 1, 1: -1, 2: 1}}, ValueError, r"`exposure\[1\]` must be finite"),
        ({"exposure": {0: 1, 5: 1}}, ValueError, "unknown types 5, and lacks the types 1, 2"),
        ({"rank": 0}, ValueError, "`rank`"),
        ({"grid_shape": 3}, TypeError, "takes no `grid_shape`"),
        ({"counts": {"a": SMALL[..., 0], "b": SMALL[0]}}, ValueError, r"`counts\['b'\]` has shape"),
        ({"counts": {"a": SMALL[..., 0] / 7}}, ValueError, r"`counts\['a'\]` must be whole"),
        ({"counts": SMALL * np.nan}, ValueError, "All the `counts`"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        MCPM.from_counts(**{"counts": SMALL, "domain": UNIT_CELLS} | options)


def test_bad_calls_are_refused(gap):
    model = gap[0]
    with pytest.raises(ValueError, match=r"`batch` must list .* 0 to 59"):
        model.elbo(CENTRES)
    with pytest.raises(ValueError, match="no `descriptors`"):
        model.predict_new_type([1.0])
    with pytest.raises(ValueError, match="each of the 5 types"):
        model.predict_log_density((CENTRES, np.zeros((60, 4))))
