"""Learners for `cross_fit`: what one is, and a neural network."""

from jaxsemi.learners.network import Network
from jaxsemi.learners.protocol import Learner

__all__ = ["Learner", "Network"]
