"""Cox process models. All are built as `Model(events, domain)` and answer the same calls."""

from ..posteriors.linear import Coefficients
from .base import CoxProcess
from .convolved_sgcp import ConvolvedSGCP
from .diagnostics import NodalLines
from .kronecker_laplace import KroneckerLaplace
from .lgcp import LGCP
from .lppa import LPPA
from .mcpm import MCPM
from .sgcp import SGCP
from .stvb import STVB
from .vbpp import VBPP
from .vbppmc import VBPPMC

__all__ = [
    "LGCP",
    "LPPA",
    "MCPM",
    "SGCP",
    "STVB",
    "VBPP",
    "VBPPMC",
    "Coefficients",
    "ConvolvedSGCP",
    "CoxProcess",
    "KroneckerLaplace",
    "NodalLines",
]
