"""Users' text and numbers, made fit to read."""

import re
import unicodedata
from datetime import date

#: What is invisible, reorders a line, or may not stand in HTML or SVG.
_HIDDEN = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_EPOCH = date(1970, 1, 1).toordinal()


def visible(text: str) -> str:
    """With each control character spelled out, such as \\x1b."""
    return _HIDDEN.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def width(text: str) -> int:
    """In columns, of which an East Asian character takes two and an accent none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(each) in "WF" for each in text)
    return len(text) + wide - sum(bool(unicodedata.combining(each)) for each in text)


def clipped(text: str, most: int) -> str:
    """At most `most` columns wide. The middle goes, since long names often differ at the end."""
    if len(text) <= most and width(text) <= most:
        return text
    head, tail = text[: (most - 1) * 2 // 3], text[-((most - 1) // 3) :]
    while width(head) > (most - 1) * 2 // 3:
        head = head[:-1]
    # An accent or a vowel sign cannot stand without its letter.
    while width(tail) > (most - 1) // 3 or (tail and unicodedata.category(tail[0])[0] == "M"):
        tail = tail[1:]
    return f"{head}…{tail}"


def listed(parts: list[str] | tuple[str, ...], most: int) -> str:
    """As many of the parts as fit in about `most` columns, and a count of the rest."""
    shown, room = list[str](), most
    for part in parts:
        part = clipped(visible(part), most if len(parts) == 1 else most // 2)
        room -= width(part) + 2
        if shown and room < -2:
            return f"{', '.join(shown)} and {len(parts) - len(shown):,} more"
        shown.append(part)
    return ", ".join(shown)


def percent(share: float, digits: int = 1) -> str:
    """Never rounded to none or to all."""
    step = 10.0**-digits
    if 0 < 100 * share < step:
        return f"<{step:.{digits}f}%"
    if 100 - step < 100 * share < 100:
        return f">{100 - step:.{digits}f}%"
    return f"{share:.{digits}%}"


def number(value: float) -> str:
    if value != value:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def moment(value: float, kind: str) -> str:
    """Of "dates" in days since 1970, or "times" in seconds: to the millisecond, without zeros."""
    if value != value:
        return "-"
    days, rest = divmod(round(value * (86_400_000 if kind == "dates" else 1000)), 86_400_000)
    hours = rest // 3_600_000 + 24 * days * (kind == "times")
    clock = f"{hours:02}:{rest // 60_000 % 60:02}:{rest % 60_000 / 1000:06.3f}"
    clock = clock.rstrip("0").rstrip(".")
    if kind == "times":
        return clock
    day = date.fromordinal(min(max(1, _EPOCH + days), date.max.toordinal()))
    return f"{day} {clock}" if rest else str(day)
