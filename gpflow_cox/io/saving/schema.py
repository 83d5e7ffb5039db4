"""
What a file holds of this package's classes.

When an attribute is renamed, keep its field: "field=attribute". When what is stored changes its
meaning, raise `_archive.VERSION` and convert the older descriptions as they are read.
"""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ... import kernels, likelihoods
from ...defaults.grid import Scales
from ...defaults.pilot import Pilot, SigmoidPilot
from ...domains import Axis, Box, Domain, LocalProjection, Polygon, Product, Raster, Sites
from ...domains.cells import Cells
from ...domains.grid import Grid
from ...domains.measure import Measure
from ...domains.moments import PiecewiseLagrangeBasis
from ...inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ...inducing_variables.grid import InducingGrid
from ...kernels.matern import PersistentMatern
from ...likelihoods.counts import CellLikelihood
from ...parameters import BoxTransform, ScaleTransform
from ...patterns.covariates import Covariates
from ...patterns.per_type import Types
from ...posteriors.laplace.cosines import Cosines
from ...posteriors.linear import LinearTerms
from ...posteriors.mixing import priors
from ...posteriors.mixing.weights import MixingParameters, PseudoObservations, Shares
from ...posteriors.sparse import covariance as families
from ...posteriors.sparse.covariance import DenseBlock
from ...posteriors.sparse.gaussian import VariationalGaussian, Whitening
from ...posteriors.sparse.integration import MidpointRule, QuadratureRule
from ...posteriors.sparse.latent_events import LatentEvents
from .gpflow_schema import STATIONARY
from .records import Fields, RecordType, by_arguments, by_attributes


def _dataclass(name: str, cls: Any) -> RecordType:
    return by_arguments(name, cls, " ".join(field.name for field in dataclasses.fields(cls)))


def _domain(cls: Any, arguments: str) -> RecordType:
    def build(axes: Any, **fields: Any) -> Domain:
        return cls(**fields).with_axes(axes) if axes else cls(**fields)

    return by_arguments(cls.__name__, cls, f"{arguments} _axes", build)


def _make_polygon(_: type, fields: Fields) -> Polygon:
    polygon = Polygon(geometry := shapely.from_wkb(fields["wkb"].tobytes()))
    polygon._geometry = geometry
    return polygon.with_axes(fields["axes"]) if fields["axes"] else polygon


def _windows() -> Iterator[RecordType]:
    yield _dataclass("Axis", Axis)
    yield _dataclass("LocalProjection", LocalProjection)
    yield _domain(Box, "_lower _upper periodic")
    yield _domain(Sites, "locations")
    yield _domain(Product, "factors")
    yield RecordType(
        "Polygon",
        Polygon,
        lambda own: {"wkb": np.frombuffer(own.geometry.wkb, np.uint8), "axes": own._axes},
        _make_polygon,
    )
    yield by_arguments("Raster", Raster, "values cells=edges axes")
    yield by_arguments("Measure", Measure, "domain exposure")
    yield by_arguments(
        "Cells", Cells, "measure edges", lambda measure, edges: Cells(measure, edges)
    )
    yield by_arguments(
        "Tiling",
        Grid,
        "measure edges",
        lambda measure, edges: Grid(measure, list(map(edges.get, range(measure.domain.dim)))),
    )
    yield by_arguments(
        "Panels",
        PiecewiseLagrangeBasis,
        "breaks degree",
        lambda breaks, degree: PiecewiseLagrangeBasis(breaks, degree + 1),
    )
    yield by_attributes(
        "Covariates", Covariates, "tiling=_grid names _sources table mean deviation"
    )


def _names() -> Iterator[RecordType]:
    """Those of types, besides numbers, texts and tuples."""
    yield _dataclass("Types", Types)
    reads = {datetime.date: datetime.date.fromisoformat, pd.Timestamp: pd.Timestamp}
    for cls, read in (reads | {datetime.datetime: datetime.datetime.fromisoformat}).items():
        yield RecordType(
            cls.__name__,
            cls,
            lambda own: {"text": own.isoformat()},
            lambda _, fields, read=read: read(fields["text"]),  # type: ignore[misc]
        )


def _components() -> Iterator[RecordType]:
    yield by_arguments("Steps", ScaleTransform, "step log")
    yield RecordType(
        "Inside",
        BoxTransform,
        lambda own: {"box": own.parameters["box"], "steps": np.array(own.parameters["steps"])},
        lambda _, fields: BoxTransform(**fields),
    )
    periodic = f"{STATIONARY} period num_frequencies"
    for cls in kernels.PeriodicMatern12, kernels.PeriodicMatern32, kernels.PeriodicMatern52:
        yield by_attributes(cls.__name__, cls, periodic)
    yield by_attributes("MaternMixture", kernels.MaternMixture, f"{STATIONARY} roughness")
    matern = f"{STATIONARY} smoothness"
    yield by_attributes("Matern", kernels.Matern, matern)
    anisotropic = f"{matern} anisotropy aspect"
    yield by_attributes("AnisotropicMatern", kernels.AnisotropicMatern, anisotropic)
    yield by_attributes("PersistentMatern", PersistentMatern, f"{matern} persistence")
    spectral = "active_dims num_components variances frequencies lengthscales _unset"
    yield by_attributes("SpectralMixture", kernels.SpectralMixture, spectral)
    convolution = "active_dims lengthscales widths gains"
    yield by_attributes("GaussianConvolution", kernels.GaussianConvolution, convolution)

    yield by_attributes("FourierFeatures", FourierFeatures, "num_frequencies _period")
    yield by_attributes("PeriodicFeatures", PeriodicFeatures, "num_frequencies _period")
    yield by_attributes("ProductFeatures", ProductFeatures, "features")
    yield by_attributes("SumFeatures", SumFeatures, "features")
    yield by_attributes("InducingGrid", InducingGrid, "Z _sizes")

    yield by_attributes("SquareLink", likelihoods.SquareLinkPoissonProcess, "offset", ())
    yield by_attributes("Sigmoid", likelihoods.SigmoidPoissonProcess, "max_rate offset", ())
    dispersed = "dispersion quadrature"
    yield by_attributes("NegativeBinomial", likelihoods.NegativeBinomial, dispersed, ())


def _posteriors() -> Iterator[RecordType]:
    held = "rule information head=dense_block bases reference_points reference_offset"
    yield by_attributes("Coordinates", Whitening, held)
    yield _dataclass("Head", DenseBlock)
    yield by_arguments("Cosines", Cosines, "weights counts")
    yield by_attributes(
        "Rule", QuadratureRule, "measure held=in_variables members nodes weights _panels"
    )
    yield by_attributes(
        "Nodes", MidpointRule, "measure held=in_variables members nodes weights masses"
    )
    yield by_attributes("Gaussian", VariationalGaussian, "mean covariance")
    yield by_attributes("Diagonal", families.Diagonal, "log_ratio")
    yield by_attributes("Full", families.Full, "root")
    kronecker = "roots log_ratios held_roots held_log_ratios root_steps ratio_steps"
    yield by_attributes("KroneckerSum", families.KroneckerSum, kronecker)
    mixture = "centres log_widths logits _step _axes _units _noise"
    yield by_attributes("LatentEvents", LatentEvents, mixture)
    yield by_attributes("Shares", Shares, "roots concentration")
    yield by_attributes(
        "Mixing", MixingParameters, "latents weights _free remix remix_steps whiteners"
    )
    pseudo = "shifts log_ratios centre precisions pull ratio_steps"
    yield by_attributes("PseudoObservations", PseudoObservations, pseudo)
    yield by_attributes("FixedWeights", priors.FixedValues, "_values")
    yield by_attributes("FlatWeights", priors.FlatPrior)
    yield by_attributes("IndependentWeights", priors.IndependentPrior, "variance")
    yield by_attributes("CorrelatedWeights", priors.CorrelatedPrior, "kernel _origin _points")


def _parts_of_models() -> Iterator[RecordType]:
    pilot = """_domain finest num_events rate coverage _root _shares offset offset_error
    relative_variance variance lengthscales degrees_of_freedom"""
    yield by_attributes("Pilot", Pilot, pilot)
    yield by_attributes("SigmoidPilot", SigmoidPilot, f"{pilot} prior max_rate")
    yield _dataclass("Scales", Scales)
    yield by_arguments("Observations", CellLikelihood, "likelihood values offset observed X total")
    terms = "covariates has_intercept _centres _gains"
    yield by_attributes(
        "LinearTerms", LinearTerms, terms, on_grid=lambda own: own(own.covariates.filled_table())
    )


def kinds() -> Iterator[RecordType]:
    """All of them."""
    for group in _windows, _names, _components, _posteriors, _parts_of_models:
        yield from group()
