"""Cox process models. All are built as `Model(events, domain)` and answer the same calls."""

from ._nodal_lines import NodalLines
from .base import CoxProcess
from .vbpp import VBPP
from .vbppmc import VBPPMC

__all__ = ["VBPP", "VBPPMC", "CoxProcess", "NodalLines"]
