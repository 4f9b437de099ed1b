"""Penalties g: each has a value ``g(x)``, a ``prox`` and a ``force``, and they add with ``+``."""

from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.composed import Composed
from phmc_jax.penalties.constraints import Ball, Box, ConvexSet, NonNegative
from phmc_jax.penalties.custom import Custom, check
from phmc_jax.penalties.definite import PositiveDefinite
from phmc_jax.penalties.differences import FusedLasso, TotalVariation, TrendFilter
from phmc_jax.penalties.entrywise import L1, ElasticNet
from phmc_jax.penalties.equalities import LinearEqualities, Simplex
from phmc_jax.penalties.generalised_variation import TotalGeneralizedVariation
from phmc_jax.penalties.graphs import GraphTV
from phmc_jax.penalties.groups import GroupLasso, L2Norm, LInfNorm
from phmc_jax.penalties.horseshoe import Horseshoe
from phmc_jax.penalties.inequalities import LinearInequalities, Monotone
from phmc_jax.penalties.nuclear import NuclearNorm
from phmc_jax.penalties.smoothness import GaussianSmoothness
from phmc_jax.penalties.unknown_weight import UnknownWeight
from phmc_jax.penalties.wavelets import HaarWavelet, Wavelet

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Composed",
    "ConvexSet",
    "Custom",
    "ElasticNet",
    "FusedLasso",
    "GaussianSmoothness",
    "GraphTV",
    "GroupLasso",
    "HaarWavelet",
    "Horseshoe",
    "L2Norm",
    "LInfNorm",
    "LinearEqualities",
    "LinearInequalities",
    "Monotone",
    "NonNegative",
    "NuclearNorm",
    "Penalty",
    "PositiveDefinite",
    "Simplex",
    "TotalGeneralizedVariation",
    "TotalVariation",
    "TrendFilter",
    "UnknownWeight",
    "Wavelet",
    "check",
]
