"""CLOPE (Yang, Guan and You, 2002): clusters whose item histograms are tall and narrow."""

from streamclust.methods.clope.method import Clope

__all__ = ["Clope"]
