"""Cox process models. All are built as `Model(events, domain)` and answer the same calls."""

from ._linear_terms import Coefficients
from ._nodal_lines import NodalLines
from .base import CoxProcess
from .kronecker_laplace import KroneckerLaplace
from .lppa import LPPA
from .mcpm import MCPM
from .vbpp import VBPP
from .vbppmc import VBPPMC

__all__ = [
    "LPPA",
    "MCPM",
    "VBPP",
    "VBPPMC",
    "Coefficients",
    "CoxProcess",
    "KroneckerLaplace",
    "NodalLines",
]
