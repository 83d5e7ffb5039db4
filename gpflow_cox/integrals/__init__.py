"""
Integrals of Kuf over a domain: Ψ = ∫ Kuf(x) Kuf(x)ᵀ dx [M, M] and Φ = ∫ Kuf(x) dx [M].

They give the expected integral of a squared GP (John and Hensman 2018, section 3.1). Over a whole
period, for example, only the constant feature has an integral:

>>> features = gc.inducing_variables.PeriodicFeatures(period=24, num_frequencies=1)
>>> phi = gc.integrals.Phi(features, gc.kernels.PeriodicMatern32(24), gc.Box(0, 24))
>>> np.allclose(phi, [24, 0, 0])
True

Both dispatch on (inducing variable, kernel, domain). Add a case as for GPflow's `Kuu`::

    @Psi.register(InducingPoints, MyKernel, Box)
    def _(inducing_variable, kernel, domain): ...
"""

from . import features, points, quadrature  # noqa: F401
from .dispatch import Phi, Psi

__all__ = ["Phi", "Psi"]
