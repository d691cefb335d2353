"""minCEntropy (Vinh and Epps, 2010), the default method.

`method` holds the settings. `search` clusters a `sample`, and `choice` judges the number of
clusters by `likelihood`. `learner` carries the result through the scans, and `refresh` to the next
run. All move rows through `partition`. `unlike` and `gaussian` add the paper's variants.
"""

from streamclust.methods.entropy.method import MinCEntropy, choose_clusters

__all__ = ["MinCEntropy", "choose_clusters"]
