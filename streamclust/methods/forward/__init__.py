"""The forward search for categorical rows (Cerioli, Riani and Atkinson, 2006)."""

from streamclust.methods.forward.method import ForwardSearch
from streamclust.methods.forward.plots import ForwardPlots, Viewpoint, plot_data

__all__ = ["ForwardPlots", "ForwardSearch", "Viewpoint", "plot_data"]
