"""Tables whose descriptions are known, and a reader of HTML."""

from html.parser import HTMLParser

import numpy as np
import pyarrow as pa

#: Each with how it must read.
HOSTILE = {
    "<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
    "</script></svg><script>alert(2)</script>": "</script></svg><script>alert(2)</script>",
    "\x1b[2J\x07\u202e\x00esc": r"\x1b[2J\x07\u202e\x00esc",
    "[bold red]x[/] {{ 7*7 }}": "[bold red]x[/] {{ 7*7 }}",
    r"$\frac{$ &amp; $5": r"$\frac{$ &amp; $5",
    '_"><g id="q" d="1.234">': '_"><g id="q" d="1.234">',
    "抹茶 قهوة чай": "抹茶 قهوة чай",
}
HOSTILE_COLUMN = "<i>$k$</i>"


def hostile_table():
    """Each hostile text is the key, the class and two values of one group of rows."""
    texts = list(HOSTILE) * 12
    keys = [f"{j}{text}" for j, text in enumerate(texts)]
    return pa.table({"<b>": keys, "a": texts, "b": texts, HOSTILE_COLUMN: texts})


def blobs(rows=300, seed=0):
    """Group 0 is low in x and y, 1 is high in x, and 2 is high in y. z is far from zero."""
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=rows)
    x, y, z = rng.normal(size=(3, rows))
    return pa.table({"x": x + 20 * (group == 1), "y": y + 20 * (group == 2), "z": z + 1e9}), group


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.ids, self.attributes, self.texts = [], [], set(), []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.ids += [value for name, value in attrs if name == "id"]
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.texts.append(data)

    def assert_inert(self):
        assert not {"img", "i"} & set(self.tags)
        assert self.tags.count("script") == self.tags.count("main") * ("article" in self.tags)
        assert "onerror" not in self.attributes
        assert "q" not in self.ids
        assert not set(self.text) & set("\x1b\x07\x00\u202e")
