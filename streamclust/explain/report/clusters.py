"""The report on a clustering."""

from typing import Any

from streamclust.explain.description import Description
from streamclust.explain.report import charts, progress
from streamclust.explain.report.canvas import Canvas, drawing
from streamclust.explain.report.forward import forward_charts
from streamclust.explain.report.page import render

#: How many of the largest clusters get a bar, a column of the maps, a full card, and any card.
_BARS, _MAPPED, _FULL_CARDS, _CARDS = 12, 30, 60, 1000
_MOST_BYTES = 5_000_000


def clusters_page(description: Description, name: str | None) -> str:
    cards = description._largest(_CARDS)
    with drawing() as canvas:
        drawn = _of_clusters(canvas, description) | _of_progress(canvas, description)
        histogram = charts.Histograms(canvas)
        histograms = {c.cluster: histogram(c) for c in cards if c.w}
        if "peaks" in description.details:
            drawn["minimum"], drawn["views"] = forward_charts(canvas, description.model)
    # Text is cut by its width, and some scripts take several times the bytes of others.
    for room in (1, 0.5, 0.25):
        page = render(
            "clusters.html",
            description.model._snapshot.settings,
            name=name,
            d=description,
            cards=cards,
            full_cards=_FULL_CARDS,
            bars=_BARS,
            mapped=_MAPPED,
            room=room,
            charts=drawn,
            histograms=histograms,
        )
        if len(page.encode()) < _MOST_BYTES:
            break
    return page


def _of_clusters(canvas: Canvas, description: Description) -> dict[str, Any]:
    mapped, crossed = description._largest(_MAPPED), description.comparison
    if not mapped:
        return {}
    drawn: dict[str, Any] = {"sizes": charts.sizes(canvas, mapped[:_BARS])}
    if len(description.clusters) > _BARS:
        drawn["ranked"] = charts.ranked_sizes(canvas, description.clusters)
    if mapped[0].columns:
        drawn["means"] = charts.mean_map(canvas, mapped)
    elif mapped[0].w:
        drawn["telling"] = charts.item_map(canvas, mapped)
    if any(cluster.subspace for cluster in mapped):
        drawn["subspaces"] = charts.subspace_map(canvas, mapped)
    if crossed and crossed.counts:
        drawn["comparison"] = charts.comparison_map(canvas, mapped, crossed)
    return drawn


def _of_progress(canvas: Canvas, description: Description) -> dict[str, Any]:
    details, scans, drawn = description.details, description._scans, {}
    if len(scans) > 1:
        drawn["moves"] = progress.moves(canvas, scans)
        drawn["objective"] = progress.objective(canvas, scans)
    for scores, setting, unit in (
        ("k_scores", "clusters", "nats gained a row"),
        ("repulsion_scores", "repulsion", "bits saved a row"),
    ):
        if details.get(scores):
            drawn[scores] = progress.choice(
                canvas, details[scores], setting, details[setting], unit
            )
    if len(description._history) > 1:
        drawn["nights"] = progress.nightly_sizes(canvas, description._history)
    return drawn
