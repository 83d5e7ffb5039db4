import gc
import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores, and further threads would only wait for each other.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
        os.environ.setdefault(name, "1")


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def collect_garbage_rarely():
    """Walking TensorFlow's own objects again and again takes a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def without_graph_optimiser(request):
    """
    On models this small it costs far more than it saves. The manual's code, the notebooks and the
    tests of saving run every model with it.
    """
    import tensorflow as tf

    is_kept = request.path.name == "test_examples.py" or request.path.parent.name == "io"
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": not is_kept})
