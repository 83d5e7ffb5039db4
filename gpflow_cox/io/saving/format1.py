"""
Converts a file of format 1 to format 2, before anything is built.

Format 1 mirrored the attributes that the classes had then. The tables here name those old fields
and the fields of format 2, so they never change. A record that no table names stayed as it was.
"""

from collections.abc import Mapping
from typing import Any

from .archive import Archive
from .registry import CUSTOM, Registry, Subclass
from .values import Node, grouped, referent

Nodes = dict[str, Node]

# In these tables, "new=old" is a field that was renamed.
_PILOT = """box=domain max_frequencies=finest num_events rate coverage root_rate=root
mass_shares=shares offset offset_error variance relative_variance lengthscales degrees_of_freedom"""
_RULE = "measure in_variables=held members nodes weights"
# For each old kind that is not a model, its new name and its fields.
_PARTS = {
    "Coordinates": (
        "Whitening",
        "rule information dense_block=head bases reference_points reference_offset",
    ),
    "Covariates": ("Covariates", "grid=tiling names sources table mean deviation"),
    "Gaussian": ("VariationalGaussian", "mean covariance"),
    "Head": ("DenseBlock", "shape sizes coupled"),
    "InducingGrid": ("InducingGrid", "points=Z shape=sizes"),
    "Inside": ("BoxTransform", "box steps"),
    "LatentEvents": ("LatentEvents", "centres log_widths logits step axes unit_nodes=units noise"),
    "Mixing": ("MixingParameters", "latents weights is_free=free remix remix_steps whiteners"),
    "Nodes": ("MidpointRule", f"{_RULE} masses"),
    "Panels": ("PiecewiseLagrangeBasis", "edges=breaks degree"),
    "Pilot": ("Pilot", _PILOT),
    "Raster": ("Raster", "values edges=cells axes"),
    "Rule": ("QuadratureRule", f"{_RULE} bases=panels"),
    "SigmoidPilot": ("SigmoidPilot", f"{_PILOT} max_rate_prior=prior max_rate"),
    "SpectralMixture": ("SpectralMixture", "active_dims variances frequencies lengthscales unset"),
    "Steps": ("ScaleTransform", "step log"),
}
# Their fields went into the record of the model that held them.
_DISSOLVED = {"Observations", "Unlisted", "VBPPMCStart"}

_SPARSE = """parameters.kernel parameters.inducing_variable parameters.q state.whitening=coordinates
settings.backend settings.is_dense=dense settings.adapts_padding=pads_itself
settings.max_frequencies=finest settings.has_user_kernel=has_own_kernel settings.pilot"""
_TOPIC = f"{_SPARSE} parameters.likelihood"
_VBPP = f"{_TOPIC} settings.avoid_nodal_lines"
_GRID = """parameters.kernel parameters.mean_function settings.grid=tiling
settings.linear_terms=terms settings.restart_scales=fallback state.directions"""
_THINNED = "parameters.kernel parameters.likelihood parameters.V settings.pilot"
# For each model, the fields that only moved.
_MODELS = {
    "VBPP": _VBPP,
    "VBPPMC": "parameters.V",
    "STVB": f"""{_SPARSE} parameters.offset parameters.latent_events settings.max_rate_prior
        settings.num_nodes""",
    "LPPA": "parameters.topics parameters.shares=q settings.avoid_nodal_lines",
    "KroneckerLaplace": _GRID,
    "LGCP": f"{_GRID} settings.notes state.shared_counts=shares",
    "MCPM": """parameters.weight_priors parameters.q settings.grid=tiling settings.scales
        settings.are_user_kernels=are_own settings.level settings.descriptors state.directions""",
    "SGCP": _THINNED,
    "ConvolvedSGCP": _THINNED,
}
_OBSERVATIONS = """parameters.likelihood state.values state.log_masses=offset
state.is_observed=observed state.locations=X state.total"""
_LAST_MODE = "alpha f is_solved=solved"
_THINNING_SETTINGS = """num_levels redraws cells=grid latent_outputs=anchored
inducing_points=anchors first_max_rate first_sigmoids=first_shares"""


def convert(archive: Archive, registry: Registry) -> Archive:
    """
    Return the content of a file of format 1 in format 2, without any sampler's progress.

    :param registry: has the user's classes, whose bases format 1 did not record.
    """
    converter = _Converter(archive, registry)
    for entry in archive.description["objects"]:
        converter.add(entry)
    model = converter.renumbered(archive.description["model"])
    return Archive({"model": model, "progress": {}, "objects": converter.objects}, archive.arrays)


class _Converter:
    """
    Converts the records one by one. A model's becomes several, so the objects get new numbers.

    :ivar objects: the records in format 2.
    """

    def __init__(self, archive: Archive, registry: Registry) -> None:
        self.objects: list[Node] = []
        self._arrays = archive.arrays
        self._registry = registry
        self._old_objects: list[Node] = []
        self._new_references: list[Node] = []

    def add(self, entry: Node) -> None:
        """Convert the next record."""
        kind = entry["kind"]
        reference = None
        if kind.startswith(CUSTOM):
            record = self._registry.record_named(kind)
            assert isinstance(record, Subclass)
            base = record.base.name
            _, fields = self._convert(base, _as_dict(entry["fields"]["base"]))
            attributes = self.renumbered(entry["fields"]["attributes"])
            reference = self._emit(kind, fields | {"base": base, "attributes": attributes})
        elif kind not in _DISSOLVED:
            reference = self._emit(*self._convert(kind, entry["fields"]))
        self._old_objects.append(entry)
        self._new_references.append(reference)

    def renumbered(self, node: Node) -> Node:
        """Return an old value, with the new numbers of the objects in it."""
        if isinstance(node, list):
            return [self.renumbered(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((form, content),) = node.items()
        if form == "object":
            return referent(self._new_references, content)
        return {form: self.renumbered(content)}

    def _emit(self, kind: str, fields: Nodes) -> Node:
        """Add a record of format 2, and return the reference to it."""
        self.objects.append({"kind": kind, "fields": grouped(fields)})
        return {"object": len(self.objects) - 1}

    def _pick(self, table: str, old: Nodes) -> Nodes:
        """Return the new fields that a table names."""
        fields = {}
        for word in table.split():
            name, _, old_name = word.partition("=")
            fields[name] = self.renumbered(old[old_name or name.rpartition(".")[2]])
        return fields

    def _entry(self, reference: Node) -> Node:
        return referent(self._old_objects, reference["object"])

    def _fields(self, reference: Node) -> Nodes:
        return self._entry(reference)["fields"]

    def _array(self, node: Node) -> Any:
        (index,) = node.values()
        return referent(self._arrays, index)

    def _convert(self, kind: str, old: Nodes) -> tuple[str, Nodes]:
        """Return the new kind and fields, given the old ones."""
        if kind in _MODELS:
            fields = {"pattern": self._pattern(old)} | self._pick(_MODELS[kind], old)
            fields |= self._regrouped(kind, old)
            return kind, fields | {"draws": self._draws(old)}
        if kind in _PARTS:
            new_kind, table = _PARTS[kind]
            return new_kind, self._pick(table, old)
        if kind == "Topic":
            return kind, self._pick(_TOPIC, old)
        if kind == "Tiling":
            by_axis = _as_dict(old["edges"])
            edges = [by_axis.get(axis) for axis in range(self._dim(old["measure"]))]
            return "Grid", self._pick("measure", old) | {"edges": edges}
        return kind, {name: self.renumbered(node) for name, node in old.items()}

    def _dim(self, reference: Node) -> int:
        """Return the number of axes of a measure or a domain."""
        if "named" in reference:
            return self._registry.object_named(reference["named"]).dim
        fields = self._fields(reference)
        match self._entry(reference)["kind"]:
            case "Measure":
                return self._dim(fields["domain"])
            case "Product":
                return sum(self._dim(factor) for factor in _items(fields["factors"]))
            case "Sites":
                return self._array(fields["locations"]).shape[1]
            case "Polygon":
                return 2
        return len(_items(fields["lower"]))

    def _pattern(self, old: Nodes) -> Node:
        """Add the pattern that holds an old model's data."""
        measures = _items(old["measures"]) if "types" in old else []
        is_shared = all(measure == measures[0] for measure in measures)
        fields = {
            "has_events": old.get("has_events", True),
            "num_remote_events": old.get("num_elsewhere", 0),
            "types": self.renumbered(old.get("types")),
            "labels": old.get("event_types"),
            "type_measures": {"tuple": [] if is_shared else self.renumbered(measures)},
        }
        return self._emit("Pattern", self._pick("events measure num_observations", old) | fields)

    def _regrouped(self, kind: str, old: Nodes) -> Nodes:
        """Return the fields of a model that came out of other records, or went into new ones."""
        if kind == "VBPPMC":
            return self._pick(_VBPP, self._fields(self._fields(old["start"])["module"]))
        if kind in ("KroneckerLaplace", "LGCP"):
            options = _as_dict(old["options"])
            fields = {f"settings.{name}": self.renumbered(x) for name, x in options.items()}
            fields["state.last_mode"] = self._emit("LastMode", self._pick(_LAST_MODE, old))
            return fields | self._pick(_OBSERVATIONS, self._fields(old["data"]))
        if kind == "MCPM":
            cells, counts, volumes, _ = ({"array": row["tensor"]} for row in _items(old["rows"]))
            observed = {"cells": cells, "counts": counts, "volumes": volumes}
            fields = self._pick("parameters.kernels", self._fields(old["kernel"]))
            return fields | {"state.counts": self._emit("MixedCounts", observed)}
        if kind in ("SGCP", "ConvolvedSGCP"):
            _, *shape = self._array(self._value(old["levels"])).shape
            fields = self._pick(_THINNING_SETTINGS, old) | {"lattice_shape": {"tuple": shape}}
            settings = self._emit("ThinningSettings", fields)
            fields = {"settings": settings} | self._pick("levels residuals=known", old)
            return {"state.thinning": self._emit("Thinning", fields)}
        return {}

    def _draws(self, old: Nodes) -> Node:
        """Return the draws of an old model, which stay one array."""
        return self._value(old["chains"]) if "chains" in old else {"dict": []}

    def _value(self, variable: Node) -> Node:
        """Return the array in a variable, or in the constant that GPflow's `freeze` made of it."""
        if "tensor" in variable:
            return {"array": variable["tensor"]}
        return self._fields(variable)["value"]


def _items(node: Node) -> list[Node]:
    """Return the items of a list or a tuple."""
    return node if isinstance(node, list) else node["tuple"]


def _as_dict(node: Mapping[str, Any]) -> dict[Any, Node]:
    """Return a dict whose keys are texts or numbers."""
    return dict(node["dict"])
