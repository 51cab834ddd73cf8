"""Sampling a model's parameters from their posterior, over any filter's likelihood."""

from pybayes.mcmc._chains import Schedule, run_chains
from pybayes.mcmc._metropolis import AdaptiveMetropolis, Support
from pybayes.mcmc.diagnostics import effective_sample_size, r_hat
from pybayes.mcmc.marginal import sample
from pybayes.mcmc.results import Chains

__all__ = ["sample", "Chains", "r_hat", "effective_sample_size"]
# The parts of which other samplers are made.
__all__ += ["Schedule", "run_chains", "AdaptiveMetropolis", "Support"]
