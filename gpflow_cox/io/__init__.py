"""Files of events and of models. Internal: use `read_events`, `save` and `load` at the top."""
