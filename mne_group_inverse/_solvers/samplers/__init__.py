"""Markov chains on the currents of every source."""

from .gibbs import GibbsChain
from .lp import LpChain, source_covariances
from .record import DenseChain, pool_posteriors
