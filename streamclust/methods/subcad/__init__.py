"""SUBCAD (Gan and Wu, 2004): clusters that each agree on their own few columns."""

from streamclust.methods.subcad.method import Subcad

__all__ = ["Subcad"]
