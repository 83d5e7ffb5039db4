"""Settings of TensorFlow that suit hundreds of tiny models, whose cost is nearly all in tracing."""

import tensorflow as tf
from tensorflow.python.util import tf_stack


def use_graph_optimiser(is_used):
    """Switch Grappler on or off. On tiny models it costs far more than it saves."""
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": not is_used})


def skip_stack_traces():
    """
    Stop TensorFlow from recording the line of Python that made each operation of a graph, and from
    tidying tracebacks. That takes a quarter of the time of a small fit, and serves only messages.
    """
    tf.debugging.disable_traceback_filtering()
    placeholder = tf_stack.extract_stack()
    tf_stack.extract_stack = lambda stacklevel=1: placeholder
