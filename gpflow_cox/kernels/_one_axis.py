"""The check shared by the kernels that act on one axis."""

from gpflow.base import TensorType
from gpflow.kernels import Kernel


def require_one_axis(kernel: Kernel, X: TensorType) -> None:
    """Refuse points that still have several columns after the kernel's `active_dims`."""
    if X.shape[-1] not in (1, None):
        raise ValueError(
            f"{type(kernel).__name__} acts on one axis, but was given {X.shape[-1]}. Choose the "
            "axis with `active_dims`."
        )
