"""The dispatchers for Ψ and Φ, with which the other modules here register their cases."""

from gpflow.utilities import Dispatcher

Psi = Dispatcher("Psi")
Phi = Dispatcher("Phi")
