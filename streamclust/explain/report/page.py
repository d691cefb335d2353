"""Fills the templates. Every value is escaped, unless it is a chart that `Canvas` made."""

from base64 import b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from hashlib import sha256
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from streamclust.explain.examples import key_text
from streamclust.explain.naming import shortened
from streamclust.runtime import text
from streamclust.runtime.units import flag, plural
from streamclust.runtime.version import VERSION


def render(
    template: str,
    settings: Mapping[str, Any],
    *,
    title: str | None = None,
    script: str | None = None,
    **values: Any,
) -> str:
    """`script` names the one script that the page's policy lets run."""
    code = (files(__package__) / "templates" / script).read_text() if script else ""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_finalised,
    )
    environment.filters |= {
        "clipped": lambda value, most: text.clipped(text.visible(value), most),
        "shortened": shortened,
        "key_text": key_text,
        "listed": text.listed,
        "percent": text.percent,
        "number": text.number,
        "whole": "{:,}".format,
        "plural": plural,
    }
    return environment.get_template(template).render(
        title=title,
        script=Markup(code),
        digest=Markup(b64encode(sha256(code.encode()).digest()).decode()),
        version=VERSION,
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        settings=_shown(settings),
        **values,
    )


@jinja2.pass_context  # so that it is applied to values alone, and not to the templates' own text
def _finalised(_: object, value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return text.visible(value) if is_text else value


def _shown(settings: Mapping[str, Any]) -> dict[str, str]:
    """A report gets passed around, and a query may hold a secret, so its text stays out."""
    shown = {"source": settings["source"] or "data in memory"}
    for name, value in settings.items():
        if name != "source" and (value or name == "seed"):
            words = text.listed(value, 400) if isinstance(value, list) else str(value)
            shown[flag(name)] = "yes" if name == "query" or value is True else words
    return shown
