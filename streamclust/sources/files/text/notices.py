"""Telling the user what was assumed about a file."""

import logging

log = logging.getLogger("streamclust")

BLANK_LINES = "Skipped blank rows of %s, such as line %d. They get no row number."
SWALLOWED_LINES = (
    "A quoted value that starts on line %d of %s runs over what look like rows of their own. "
    "If its quote is a stray one, remove it."
)


class Notices:
    """Says each kind of thing once, since the files of a folder tend to share their faults."""

    def __init__(self, *, silent: bool = False) -> None:
        """`silent` is for a look at lines that will be read again."""
        self._is_silent = silent
        self._said: set[str] = set()

    def hand_over(self) -> "Notices":
        """Notices that remember what these have said. These start afresh."""
        heir = Notices()
        heir._said, self._said = self._said, set()
        return heir

    def warn(self, template: str, *values: object) -> None:
        self._say(logging.WARNING, template, values)

    def inform(self, template: str, *values: object) -> None:
        self._say(logging.INFO, template, values)

    def _say(self, level: int, template: str, values: tuple[object, ...]) -> None:
        if template not in self._said and not self._is_silent:
            self._said.add(template)
            log.log(level, template, *values)


def excerpt(text: str) -> str:
    """The start of some of the user's text, safe to show on a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
