"""The objective of Vinh and Epps as published: quadratic, on shared items or a Gaussian kernel.

`search` clusters a sample, `start` makes a `learner` of that, and `refresh` carries it to the next
run. Alternative clusterings use this objective too.
"""
