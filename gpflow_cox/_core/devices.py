"""The device that does TensorFlow's work, and its memory."""

import functools

import tensorflow as tf

from .checks import capacity_in_floats


def short_name(device: str) -> str:
    """Return a device's kind and number, as in "GPU:0"."""
    spec = tf.DeviceSpec.from_string(device)
    return f"{spec.device_type}:{spec.device_index or 0}"


def working_device() -> str:
    """Return the short name of the device that `tf.device` selects here, or of the default one."""
    device = "" if tf.executing_eagerly() else tf.no_op().device
    if not tf.DeviceSpec.from_string(device).device_type:
        with tf.init_scope():
            device = tf.identity(0.0).device
    return short_name(device)


@functools.cache
def _memory_limits() -> dict[str, int]:
    """Return the bytes that TensorFlow may take on each device. Only a session tells them."""
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        return {
            short_name(device.name): device.memory_limit_bytes for device in session.list_devices()
        }


def device_capacity(device: str) -> float:
    """Return how many float64 numbers the memory of a device holds, given its short name."""
    if device.startswith("CPU") or device not in _memory_limits():
        return capacity_in_floats()
    return _memory_limits()[device] / 8
