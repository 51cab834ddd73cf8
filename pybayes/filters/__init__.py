"""Bayesian filters."""

from pybayes.filters.base import Estimates, Filter

__all__ = [
    "Estimates",
    "Filter",
]
