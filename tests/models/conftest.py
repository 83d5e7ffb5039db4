import pytest
import tensorflow as tf


@pytest.fixture(autouse=True, scope="module")
def without_graph_optimiser():
    """
    On models this small it costs far more than it saves. The manual's code, the notebooks and the
    tests of saving run every model with it.
    """
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    yield
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
