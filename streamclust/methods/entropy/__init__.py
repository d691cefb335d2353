"""minCEntropy (Vinh and Epps, 2010), the default method.

`method` holds the settings, and `search` clusters a sample. `learner` carries the result through
the scans, and `refresh` to the next run. `gaussian` adds the paper's kernel for numbers.
"""

from streamclust.methods.entropy.method import MinCEntropy

__all__ = ["MinCEntropy"]
