"""The report on a clustering."""

from collections import Counter
from typing import Any

from streamclust.encoding.keys import SKIPPED
from streamclust.explain.account import Account
from streamclust.explain.report import charts, grids, progress
from streamclust.explain.report.canvas import Canvas, drawing
from streamclust.explain.report.cards import cards_of, orders_of
from streamclust.explain.report.forward import forward_charts
from streamclust.explain.report.page import render

#: How many of the largest clusters get a column of the grids, a full card, and any card.
_MAPPED, _FULL_CARDS, _CARDS = 30, 60, 1000
#: With more clusters, the cards no longer show at a glance how their sizes fall off.
_FEW = 12
_MOST_BYTES = 5_000_000
#: How the warnings begin that only say how the rows were read. They go in the appendix.
_ROUTINE = ("Used as ", "Numbers used as ", "Left out ", SKIPPED)


def clusters_page(account: Account, name: str | None, title: str | None) -> str:
    clusters = account._largest(_CARDS)
    cards = cards_of(account, clusters, _FULL_CARDS)
    runs = [run for run in account._history if run["kind"] not in ("rename", "merge")]
    with drawing() as canvas:
        drawn = _of_progress(canvas, account, runs)
        histogram = charts.Histograms(canvas)
        histograms = {c.cluster: histogram(c) for c in clusters[:_FULL_CARDS] if c.w}
        if len(clusters) > _FEW:
            drawn["ranked"] = charts.ranked_sizes(canvas, account.clusters)
        if "peaks" in account.details:
            drawn["minimum"], drawn["views"] = forward_charts(canvas, account._profiles)
    values: dict[str, Any] = {
        "name": name,
        "title": title,
        "d": account,
        "total": len(account.clusters),
        "names": {c.cluster: c.name for c in account.clusters},
        "cards": cards,
        "orders": orders_of(account, cards),
        "verdicts": Counter(card.verdict for card in cards if card.verdict),
        "doubts": [each for each in account._all_warnings if not each.startswith(_ROUTINE)],
        "notices": [each for each in account._all_warnings if each.startswith(_ROUTINE)],
        "full_cards": _FULL_CARDS,
        "few": _FEW,
        "mapped": clusters[:_MAPPED],
        "grids": _grids(account),
        "runs": runs,
        "charts": drawn,
        "histograms": histograms,
    }
    # Text is cut by its width, and some scripts take several times the bytes of others.
    for room in (1, 0.5, 0.25):
        settings = account._profiles.model.settings
        page = render("clusters.html", settings, script="report.js", room=room, **values)
        if len(page.encode()) < _MOST_BYTES:
            break
    return page


def _grids(account: Account) -> dict[str, list[grids.Line]]:
    mapped, crossed = account._largest(_MAPPED), account._classes
    if not mapped:
        return {}
    found = {"means": grids.mean_grid(mapped), "agreed": grids.agreement_grid(mapped)}
    if any(cluster.w for cluster in mapped):
        found["telling"] = grids.item_grid(mapped)
    if crossed and crossed.counts:
        found["classes"] = grids.class_grid(mapped, crossed)
    return {name: lines for name, lines in found.items() if lines}


def _of_progress(canvas: Canvas, account: Account, runs: list[dict[str, Any]]) -> dict[str, Any]:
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
    if len(runs) > 1:
        drawn["nights"] = progress.nightly_sizes(canvas, runs)
    return drawn
