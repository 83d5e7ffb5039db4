"""
Integrals of Kuf over a domain: Ψ = ∫ Kuf(x) Kuf(x)ᵀ dx [M, M] and Φ = ∫ Kuf(x) dx [M].

Both dispatch on (inducing variable, kernel, domain). Add a case as for GPflow's `Kuu`::

    @Psi.register(InducingPoints, MyKernel, Box)
    def _(inducing_variable, kernel, domain): ...
"""

from . import features, points, quadrature, rules  # noqa: F401
from .dispatch import Phi, Psi

__all__ = ["Phi", "Psi"]
