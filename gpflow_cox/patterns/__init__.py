"""What is known of a pattern of events before any model sees it. This loads no TensorFlow."""
