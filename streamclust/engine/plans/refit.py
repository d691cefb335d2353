"""A refit: a fit with any settings, whose clusters take the numbers of those that they replace."""

from streamclust.engine.plans.fit import Fit
from streamclust.engine.signs import Reference, unclustered

#: With the same of these, a refit should find about as many rows as there were.
_ROW_SETTINGS = ("table", "query", "where", "key", "item", "baskets")
#: With the same of these, it should find a cluster for as many of them.
_VALUE_SETTINGS = (
    *_ROW_SETTINGS,
    "columns",
    "exclude",
    "missing",
    "min_support",
    "method",
    "matrix",
    "split",
    "separator",
    "attributes",
)


class Refit(Fit):
    kind = "refit"

    def done(self) -> None:
        context, run, manifest = self.context, self.context.run, self.context.manifest
        sound, published = manifest.last_sound, manifest.result
        assert sound is not None
        assert published is not None
        if all(run.settings[name] == sound.settings.get(name) for name in _ROW_SETTINGS):
            run.signs = Reference(context, sound).rows_lost()
        # The numbers of a bad night are not worth passing on, unless this night is like it.
        result = self._result(published if self._suspect(run.signs) else sound, afresh=True)
        if all(run.settings[name] == sound.settings.get(name) for name in _VALUE_SETTINGS):
            run.signs |= unclustered(result, sound)
        self._conclude(result, **self._since_published(result))
