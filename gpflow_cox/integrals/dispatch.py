"""The dispatchers."""

from gpflow.utilities import Dispatcher

Psi = Dispatcher("Psi")
Phi = Dispatcher("Phi")
