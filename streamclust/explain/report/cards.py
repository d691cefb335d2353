"""What each segment's card says, and what the cards can be sorted by."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from streamclust.explain.account import Account
from streamclust.explain.clusters import Cluster, Item, Trait
from streamclust.explain.stability import word
from streamclust.explain.themes import Theme, themes_of
from streamclust.explain.worth import Profile, by_column, share_of_sum
from streamclust.runtime.text import number, percent
from streamclust.runtime.units import plural

_TRAITS, _WORTH = 4, 6


@dataclass(frozen=True)
class Fact:
    """A figure of a segment, beside that of all rows."""

    label: str
    here: str
    overall: str
    #: Both as shares, if they are such.
    bar: tuple[float, float] | None = None
    aside: str = ""


@dataclass(frozen=True)
class Card:
    cluster: Cluster
    themes: list[Theme]
    traits: list[Fact]
    worth: list[Fact]
    #: The plain word for its stability.
    verdict: str | None


def cards_of(account: Account, clusters: Sequence[Cluster], in_full: int) -> list[Card]:
    """Those after the first `in_full` say less, which keeps the file small."""
    themes, columns = themes_of(clusters[:in_full]), by_column(account.profile).values()
    shared = [share_of_sum(own[None], list(own.values())) is not None for own in columns]
    cards = []
    for place, c in enumerate(clusters):
        brief = place >= in_full
        worth = [
            fact
            for own, has_shares in zip(columns, shared, strict=True)
            for fact in _worth(own[c.cluster], has_shares=has_shares)
        ]
        cards.append(
            Card(
                c,
                themes.get(c.cluster, []),
                [_fact(trait) for trait in c._traits[: 2 if brief else _TRAITS]],
                worth[: 2 if brief else _WORTH],
                None if c.stability is None else word(c.stability),
            )
        )
    return cards


def _fact(trait: Trait) -> Fact:
    if not isinstance(trait.of, Item):
        return Fact(f"{trait.subject}, mean", trait.here, trait.overall)
    bar = (trait.share, trait.share / trait.lift)
    aside = f"{plural(len(trait.echoes), 'more column')} alike" if trait.echoes else ""
    return Fact(trait.subject, trait.here, trait.overall, bar, aside)


def _worth(own: Profile, *, has_shares: bool) -> Iterator[Fact]:
    whole, name = own._whole, own.column
    if own.kind != "categories":
        if own._total is not None:
            share = f"{percent(share_of_sum(own, ()) or 0, 0)} of all" * has_shares
            yield Fact(f"{name}, total", _short(own._total), _short(whole.sum or 0), aside=share)
        yield Fact(f"{name}, mean", own._shown(own.mean), own._shown(whole.mean))
    elif own.rates and whole.rates:
        # Of two values the rarer is the event, such as churn, and the same on every card.
        usual, rates = whole.rates, own.rates
        values = [*usual][1:] if len(usual) == 2 else own._apart(2)
        value = max(values, key=lambda each: rates[each] - usual[each])
        shares = (rates[value], usual[value])
        yield Fact(f"{name}={value}", percent(shares[0], 0), percent(shares[1], 0), shares)


def _short(total: float) -> str:
    """A card is narrow. The tables have every digit."""
    rounded = float(f"{total:.3g}")
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M")):
        if size <= abs(rounded) < 1000 * size:
            return f"{rounded / size:.3g}{suffix}"
    return number(total)


def orders_of(account: Account, cards: Sequence[Card]) -> dict[str, list[int]]:
    """By what it is called, each order as the numbers of the clusters."""
    clusters = [card.cluster for card in cards]

    def falling(values: dict[int, float | None]) -> list[int]:
        return sorted(values, key=lambda each: (values[each] is None, -(values[each] or 0)))

    found = {
        "size": [c.cluster for c in clusters],
        "name": [c.cluster for c in sorted(clusters, key=lambda c: c.name.casefold())],
        "number": sorted(c.cluster for c in clusters),
    }
    if account._stability is not None:
        found["stability"] = falling({c.cluster: c.stability for c in clusters})
    for table in account._worth:
        for j, heading in enumerate(table.header if table.figures else ()):
            if heading != "of all":
                values = {c.cluster: table.rows[c.cluster][j][1] for c in clusters}
                found[f"{table.column}: {heading}"] = falling(values)
    return found
