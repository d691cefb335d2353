"""minCEntropy (Vinh and Epps, 2010), the default method. `method` holds the settings.

By default the clusters are a mixture over items and `numbers`. `sample` moves and merges them on
rows in memory, `search` finds a given number that way, and `choice` chooses the number. `start`
hands the result to the `learner`, whose scans place rows by a `table`, and `refresh` carries it to
the next run. The paper's own objective and kernel are in `published`.
"""

from streamclust.methods.entropy.method import MinCEntropy

__all__ = ["MinCEntropy"]
