"""
emukit's WSABI-L with its default loop, on one of `integrands.PROBLEMS`. It prints rows of
evaluations, seconds and log evidence as JSON. It needs NumPy 2, and so an environment of its own.
"""

import json
import sys
import time
import warnings

import GPy
import numpy as np
from emukit.core.loop import UserFunctionResult
from emukit.model_wrappers.gpy_quadrature_wrappers import BaseGaussianProcessGPy, RBFGPy
from emukit.quadrature.kernels import QuadratureRBFGaussianMeasure
from emukit.quadrature.loop import WSABILLoop
from emukit.quadrature.measures import GaussianMeasure
from emukit.quadrature.methods import WSABIL

from .integrands import PROBLEMS


def run(name: str, seed: int, budget: int, seconds: float) -> list[list[float]]:
    log_likelihood, dim, _ = PROBLEMS[name](seed)
    np.random.seed(seed)
    began, rows = time.perf_counter(), []
    X = np.random.normal(size=(4 * dim + 1, dim))
    logs = np.array(list(map(log_likelihood, X)))
    # It takes the likelihood itself, which is scaled here so that it neither under- nor overflows.
    shift = logs.max()
    Y = np.exp(logs - shift)[:, None]
    gpy = GPy.models.GPRegression(X, Y, GPy.kern.RBF(dim))
    kernel = QuadratureRBFGaussianMeasure(RBFGPy(gpy.kern), GaussianMeasure(np.zeros(dim), 1.0))
    model = WSABIL(BaseGaussianProcessGPy(kernel, gpy), X, Y)
    loop, results = WSABILLoop(model), []
    while len(model.X) < budget and time.perf_counter() - began < seconds:
        try:
            (x,) = loop.get_next_points(results)
        except np.linalg.LinAlgError:
            break
        results = [UserFunctionResult(x, np.exp([log_likelihood(x) - shift]))]
        if len(model.X) % 5 == 0:
            now = time.perf_counter()
            rows.append([len(model.X), now - began, np.log(model.integrate()[0]) + shift])
            began += time.perf_counter() - now
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, runs, budget, seconds = sys.argv[1:]
    print(json.dumps([run(name, seed, int(budget), float(seconds)) for seed in range(int(runs))]))
