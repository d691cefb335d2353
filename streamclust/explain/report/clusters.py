"""The report on a clustering."""

from typing import Any

from streamclust.explain.account import Account
from streamclust.explain.report import charts, progress
from streamclust.explain.report.canvas import Canvas, drawing
from streamclust.explain.report.forward import forward_charts
from streamclust.explain.report.page import render

#: How many of the largest clusters get a bar, a column of the maps, a full card, and any card.
_BARS, _MAPPED, _FULL_CARDS, _CARDS = 12, 30, 60, 1000
_MOST_BYTES = 5_000_000


def clusters_page(account: Account, name: str | None, title: str | None) -> str:
    cards = account._largest(_CARDS)
    with drawing() as canvas:
        drawn = _of_clusters(canvas, account) | _of_progress(canvas, account)
        histogram = charts.Histograms(canvas)
        histograms = {c.cluster: histogram(c) for c in cards if c.w}
        if "peaks" in account.details:
            drawn["minimum"], drawn["views"] = forward_charts(canvas, account._profiles)
    # Text is cut by its width, and some scripts take several times the bytes of others.
    for room in (1, 0.5, 0.25):
        page = render(
            "clusters.html",
            account._profiles.model.settings,
            name=name,
            title=title,
            d=account,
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


def _of_clusters(canvas: Canvas, account: Account) -> dict[str, Any]:
    mapped, crossed = account._largest(_MAPPED), account.comparison
    if not mapped:
        return {}
    drawn: dict[str, Any] = {"sizes": charts.sizes(canvas, mapped[:_BARS])}
    if len(account.clusters) > _BARS:
        drawn["ranked"] = charts.ranked_sizes(canvas, account.clusters)
    if mapped[0].columns:
        drawn["means"] = charts.mean_map(canvas, mapped)
    if any(cluster.w for cluster in mapped):
        drawn["telling"] = charts.item_map(canvas, mapped)
    if any(cluster.subspace for cluster in mapped):
        drawn["subspaces"] = charts.subspace_map(canvas, mapped)
    if crossed and crossed.counts:
        drawn["comparison"] = charts.comparison_map(canvas, mapped, crossed)
    return drawn


def _of_progress(canvas: Canvas, account: Account) -> dict[str, Any]:
    details, scans, drawn = account.details, account._scans, {}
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
    if len(account._history) > 1:
        drawn["nights"] = progress.nightly_sizes(canvas, account._history)
    return drawn
