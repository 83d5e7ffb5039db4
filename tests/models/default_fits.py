"""Short ways to fit an `LGCP` and to read its answers."""

import gpflow_cox as gc
from gpflow_cox.models import LGCP


def fitted(events, domain, **options):
    model = LGCP(events, domain, **options)
    assert gc.fit(model).converged
    return model


def rate(model, X):
    return model.predict_intensity(X).numpy().ravel()


def count(model, region=None):
    return float(model.expected_count(region)[0])
