"""Sampling a model's parameters from their posterior, over any filter's likelihood."""

from pybayes.mcmc.diagnostics import effective_sample_size, r_hat
from pybayes.mcmc.marginal import sample
from pybayes.mcmc.results import Chains

__all__ = ["sample", "Chains", "r_hat", "effective_sample_size"]
