"""What a run says of its number of clusters. It reads these of a learner's values:

clusters    the number that was asked for or chosen
most        with -k auto, the most that could have been chosen, and `k_scores` with it
natural     with -k auto, whether the rows fall into that many groups
unlike      the names of the given clusterings, if there are any
"""

from collections.abc import Mapping
from typing import Any

from streamclust.runtime.units import plural

# A larger number is worth naming if it gains this share of the most that any does.
_NEARLY_ALL = 0.95


def summary(values: Mapping[str, Any]) -> str:
    clusters = plural(values["clusters"], "cluster")
    if "k_scores" in values:
        clusters += " chosen on held-out rows"
    if not values.get("natural", True):
        clusters += f" (the rows have no natural number; {_larger(values)})"
    return f"minCEntropy, {clusters}, Shannon entropy"


def _larger(values: Mapping[str, Any]) -> str:
    scores = {each["clusters"]: each["score"] for each in values["k_scores"]}
    own = scores[min(scores, key=lambda k: abs(k - values["clusters"]))]
    larger = min(k for k, score in scores.items() if score >= _NEARLY_ALL * max(scores.values()))
    if larger <= values["clusters"] or own <= 0:
        return "more would explain little more"
    return f"{larger} would explain {scores[larger] / own - 1:.0%} more"


def about_number(values: Mapping[str, Any], occupied: int) -> list[str]:
    """Warnings. `occupied` is how many clusters hold rows, or 0 if that is not known yet."""
    wanted = values["clusters"]
    if "most" not in values:
        if 0 < occupied < wanted:
            return [
                f"Only {occupied} of the {wanted} clusters hold rows: the table has too few "
                "distinct rows, or a group has left it. Lower -k, or use -k auto."
            ]
    elif wanted == 1 < values["most"] and values.get("unlike"):
        return [
            f"The rows show no structure beyond {' and '.join(values['unlike'])}, so there is "
            "one cluster. Give -k N to split them anyway."
        ]
    elif wanted == 1 < values["most"]:
        return [
            "The rows show no structure: no groups of values occur together in held-out rows, "
            "so there is one cluster. Give -k N to split them anyway."
        ]
    elif wanted >= values["most"] > 1:
        return [
            f"-k auto reached its limit of {wanted} clusters, so more may fit better. Give a "
            "larger -k N for finer clusters, or a smaller one for a summary."
        ]
    return []
