import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.models import VBPP

TRUTH = gc.datasets.adams(2)
TROUGH = np.sqrt(3 * np.pi / 2)


def crossed(**options):
    """A model started with the sign of f + β flipped past the first trough, where the rate is 1."""
    model = VBPP(TRUTH.simulate(30, seed=0), TRUTH.domain, num_observations=30, **options)
    (x,) = model.latent_function().lattice().axes
    model._start_near(np.sqrt(TRUTH(x)[:, 0]) * np.tanh(8 * (x - TROUGH)))
    return model


def test_a_nodal_line_between_events_is_reported():
    model = crossed(avoid_nodal_lines=False)
    with pytest.warns(gc.ModelWarning, match="Nodal lines cut off .* avoid_nodal_lines=True"):
        result = gc.fit(model)
    lines = model.nodal_lines()
    assert lines and result.warnings
    assert len(lines.events) == pytest.approx(np.sum(model.events < TROUGH), abs=10)
    assert lines.volume_fraction == pytest.approx(TROUGH / 5, abs=0.03)


def test_by_default_the_fit_leaves_it():
    model, fresh = crossed(), VBPP(TRUTH.simulate(30, seed=0), TRUTH.domain, num_observations=30)
    assert model.nodal_lines()
    assert model.maximum_log_likelihood_objective() < model.elbo()
    gc.fit(model)
    gc.fit(fresh)
    assert not model.nodal_lines()
    assert model.maximum_log_likelihood_objective() == model.elbo()
    assert float(model.elbo()) == pytest.approx(float(fresh.elbo()), abs=0.1)


def test_a_change_of_sign_where_there_are_no_events_does_not_matter():
    data = gc.datasets.snow_cholera()
    model = VBPP(data.events, data.domain)
    with pytest.warns(gc.ModelWarning, match="misses structure"):
        gc.fit(model)
    lines = model.nodal_lines()
    assert not lines and not model.diagnose()
    assert lines.volume_fraction > 0.02
