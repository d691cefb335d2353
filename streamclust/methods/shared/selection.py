"""Choosing the number of clusters from how well each choice explains held-out rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The log-likelihood of each held-out row, in nats.
Scores = NDArray[np.float64]

# More clusters must win by this many standard errors, and by this share of all that can be won.
_ERRORS = 2.0
_SHARE = 0.001
_LEAST_GAIN = 0.005


def select(
    judge: Callable[[Sequence[int]], Sequence[Scores]], most: int
) -> tuple[int, list[dict[str, Any]]]:
    """The fewest clusters that do as well as the best, and the score of each number tried.

    `judge` scores the same rows under several numbers of clusters. It is asked about a ladder
    from 1 to `most`, and then about the gaps on either side of the favourite.
    """
    scores: dict[int, Scores] = {}
    wanted = _ladder(most)
    while wanted:
        scores.update(zip(wanted, judge(wanted), strict=True))
        chosen = _fewest_as_good(scores)
        below = max((k for k in scores if k < chosen), default=chosen)
        above = min((k for k in scores if k > chosen), default=chosen)
        wanted = sorted({(below + chosen) // 2, (chosen + above) // 2} - scores.keys())
    gains = {k: float(np.mean(scores[k] - scores[1])) for k in sorted(scores)}
    return chosen, [{"clusters": k, "score": round(gain, 4)} for k, gain in gains.items()]


def clearly_positive(gains: Scores, errors: float, margin: float = 0.0) -> bool:
    """Whether the mean gain exceeds a margin by so many standard errors."""
    if gains.size < 2:
        return False
    return bool(gains.mean() - margin > errors * gains.std(ddof=1) / np.sqrt(gains.size))


def _ladder(most: int) -> list[int]:
    rungs = [1]
    while rungs[-1] < most:
        rungs.append(min(most, rungs[-1] + 1 + rungs[-1] // 4))
    return rungs


def _fewest_as_good(scores: dict[int, Scores]) -> int:
    best = scores[max(sorted(scores), key=lambda k: scores[k].mean())]
    margin = max(_LEAST_GAIN, _SHARE * float(np.mean(best - scores[1])))
    return min(k for k in scores if not clearly_positive(best - scores[k], _ERRORS, margin))
