"""Restoring TensorFlow's checkpoints from releases in which some variables had other names."""

from typing import Any

import tensorflow as tf

# For each attribute of a model that such a checkpoint names, the path to what it has become.
_MOVED = {
    "_alpha": "_last_mode.alpha",
    "_chains": "_samples.values",
    "_coordinates": "_whitening",
    "_f": "_last_mode.f",
    "_known": "_thinning.residuals",
    "_levels": "_thinning.levels",
    "_solved": "_last_mode.is_solved",
}


class KnowsOldNames(tf.Module):
    """A mixin by which `tf.train.Checkpoint` finds the variables that have moved."""

    def _lookup_dependency(self, name: str, *arguments: Any) -> Any:
        """Return the attribute that a checkpoint calls `name`, or None. TensorFlow calls this."""
        found = super()._lookup_dependency(name, *arguments)
        if found is None and name in _MOVED:
            found = self
            for step in _MOVED[name].split("."):
                found = getattr(found, step, None)
        return found
