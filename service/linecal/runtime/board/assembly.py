"""Rebuilding one method's documents from the results topic.

Records come in any cut, with repeats, and interleaved across partitions; only each key's own order
holds. A solve is whole when as many keys have come under its header as the header says it has.
Compaction and crashes leave solves that never become whole, so the owner may stop waiting.
"""

from dataclasses import dataclass

from linecal.runtime.board.records import Header, Item

Key = tuple[str, str]
"""An entry's type and id."""

_MOST_WAITING = 300_000  # entries; a reader that is far ahead in one partition must not fill the memory


@dataclass(frozen=True)
class Solve:
    header: Header
    items: dict[Key, Item]
    complete: bool = True
    """False where entries are missing, or left over from an earlier solve."""


class Assembly:
    def __init__(self) -> None:
        self.current: Solve | None = None
        self._waiting: dict[Header, dict[Key, Item]] = {}
        self._cleared: set[Key] = set()

    @property
    def waiting(self) -> bool:
        return bool(self._waiting or self._cleared)

    def known(self) -> set[Key]:
        """Every key that has a value."""
        return set(self.current.items if self.current else ()).union(*self._waiting.values()) - self._cleared

    def add(self, key: Key, header: Header, item: Item) -> Solve | None:
        """Give the solve that this record makes whole, if any."""
        self._cleared.discard(key)
        items = self._waiting.get(header)
        if items is None:
            while sum(map(len, self._waiting.values())) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]
            items = self._waiting[header] = {}
        items[key] = item
        if not 0 < header.entries <= len(items):
            return None
        order = list(self._waiting)
        self._waiting = {later: self._waiting[later] for later in order[order.index(header) + 1 :]}
        self._cleared.clear()
        self.current = Solve(header, items)
        return self.current

    def clear(self, key: Key) -> None:
        """Take a tombstone. It shows with the solve that it belongs to."""
        self._cleared.add(key)
        for items in self._waiting.values():
            items.pop(key, None)

    def give_up(self) -> Solve | None:
        """Stop waiting: lay what has come over the current document. None if that changes nothing."""
        before, waiting, cleared = self.current, self._waiting, self._cleared
        self._waiting, self._cleared = {}, set()
        parts = [(before.header, before.items)] if before else []
        # A stray repeat of an older solve must not displace a newer one.
        floor = _end(before.header) if before else -1
        parts += [part for part in waiting.items() if _end(part[0]) >= floor and part[1]]
        if not parts:
            return None
        parts.sort(key=lambda part: _end(part[0]))
        header = parts[-1][0]
        items = {key: item for _, part in parts for key, item in part.items() if key not in cleared}
        if before and (header, items) == (before.header, before.items):
            return None
        trusted = parts[1:] if before and not before.complete else parts
        own = {key for other, part in trusted if other == header for key in part}
        self.current = Solve(header, items, own >= items.keys() and header.entries in (0, len(items)))
        return self.current


def _end(header: Header) -> int:
    return header.end_us or 0
