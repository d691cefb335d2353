"""The objects that an address stands for, by the rules for files, folders and globs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.names import suggestion
from streamclust.runtime.storage import client
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.runtime.storage.client import Version
from streamclust.sources.files.patterns import WILDCARD, matches
from streamclust.sources.files.table_folders import SIGNS, refuse_tables


class ObjectTree:
    """Making one does no I/O."""

    def __init__(self, address: ObjectAddress) -> None:
        self._address = address

    @cached_property
    def root(self) -> ObjectAddress:
        """The part before the first wildcard. A name that exists has none."""
        for each in [*reversed(self._address.parents), self._address]:
            is_wild = WILDCARD.search(each.name)
            if is_wild and ("*" in each.name or not (client.is_folder(each) or client.head(each))):
                return each.parent
        return self._address

    @property
    def pattern(self) -> tuple[str, ...]:
        return self._address.parts[len(self.root.parts) :]

    @cached_property
    def is_one_file(self) -> bool:
        try:
            found = None if self.pattern else client.head(self.root)
        except InputError:
            # The right to a folder's objects does not cover the folder's own name. And where
            # there is no right at all, only the answer to a listing says why.
            if client.is_folder(self.root):
                return False
            raise
        return found is not None and _is_data(found)

    def objects(self) -> dict[str, Version]:
        """By their names below the root."""
        if self.is_one_file:
            return {each.address.name: each for each in filter(None, [client.head(self.root)])}
        seen = list(self._search(self.root, self.pattern))
        found = {
            "/".join(parts): each
            for each in seen
            if isinstance(each, Version)
            and _is_data(each)
            and (parts := each.address.below(self.root))
            and matches(parts, self.pattern)
        }
        # Asking about every folder would take three requests each.
        addresses = (each.address if isinstance(each, Version) else each for each in seen)
        suspects = {
            tuple(parts[:at])
            for parts in (each.parts[len(self.root.parts) :] for each in addresses)
            for at, part in enumerate(parts)
            if at and part in SIGNS
        }
        folders = (f"{'/'.join(parts)}/" for parts in sorted(suspects))
        refuse_tables(self.root / f for f in folders if any(n.startswith(f) for n in found))
        return found

    def would_hold(self, address: ObjectAddress) -> bool:
        """Whether the object, or those of a folder there, would be read."""
        bucket = ObjectAddress(self._address.bucket, self._address.root, "")
        parts, literal = address.below(bucket), address.below(self._address)
        is_within = literal is not None and matches(literal, ())
        return is_within or (parts is not None and matches(parts, self._address.parts))

    def near(self) -> str:
        with suppress(StreamclustError):
            if self.root.key and not self.pattern:
                folders, objects = client.children(self.root.parent)
                beside = [*folders, *(each.address for each in objects)]
                return suggestion(self.root.name, [each.name for each in beside])
        return ""

    def _search(
        self, folder: ObjectAddress, pattern: Sequence[str]
    ) -> Iterator[Version | ObjectAddress]:
        """Objects and folders, among them all that match. Other folders are not looked into."""
        if not pattern or pattern[0] == "**":
            yield from client.descendants(folder)
            return
        folders, objects = client.children(folder)
        yield from objects
        for each in folders:
            yield each
            if matches([each.name], pattern[:1]):
                yield from self._search(each, pattern[1:])


def _is_data(version: Version) -> bool:
    """Consoles and Hadoop write an empty object for each folder."""
    name = version.address.name
    return version.size > 0 or (version.address.suffix[1:2].isalpha() and "=" not in name)
