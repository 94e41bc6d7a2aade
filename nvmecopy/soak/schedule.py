"""The order in which a round's chains begin, so that the queue stays full and none conflict."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from nvmecopy.soak.operation import Chain


class Schedule:
    """Hands out chains in order, but holds one back while an earlier one is in its way."""

    def __init__(self, chains: Iterable[Chain], most_held: int) -> None:
        self._new = iter(chains)
        self._most_held = most_held
        self._unfinished: set[Chain] = set()  # begun or held
        self._held: dict[Chain, list[Chain]] = {}  # oldest first, each with those in its way

    def __iter__(self) -> Iterator[tuple[Chain, bool]]:
        """Yield each chain, and whether it must wait until all that were yielded before have ended.

        That is the last resort, for when no chain is free to begin.
        """
        while (chain := self._free()) or self._held:
            must_wait = chain is None
            chain = chain or next(iter(self._held))
            self._held.pop(chain, None)
            yield chain, must_wait

    def end(self, chain: Chain) -> None:
        self._unfinished.remove(chain)

    def _free(self) -> Chain | None:
        for chain, in_the_way in self._held.items():
            if self._unfinished.isdisjoint(in_the_way):
                return chain
        while len(self._held) < self._most_held and (new := next(self._new, None)):
            in_the_way = list(filter(new.conflicts, self._unfinished))
            self._unfinished.add(new)
            if not in_the_way:
                return new
            self._held[new] = in_the_way
        return None
