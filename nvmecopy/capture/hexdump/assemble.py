"""Rows of a dump to its bytes: offsets, `*` rows and the order within each group."""

from __future__ import annotations

from collections.abc import Callable

from nvmecopy.capture.hexdump.owner import Origin
from nvmecopy.capture.hexdump.row import LOOSE, STREAM, Row, shown, visible
from nvmecopy.capture.layouts import STRUCTURES
from nvmecopy.errors import InputError
from nvmecopy.text.wording import quote

MAX_BYTES = 4 << 20  # the largest submission queue
_OCTAL = {3: 1, 6: 2}  # od's widths, and the bytes in each group
_RULER = [f"{column:02x}" for column in range(16)]


class DumpError(InputError):
    """Damage in one line of a dump."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Dump:
    """The rows of one dump."""

    def __init__(self, first: Row, origin: Origin, declared: int | None) -> None:
        self.rows = [first]
        self.origin = origin
        self.declared = declared  # the width that a C declaration gave
        self.stars: set[int] = set()  # the indexes of the rows that a "*" follows
        self.end: tuple[int, str] | None = None  # the line and digits of a last, bare offset
        self.digits = sum(map(len, first.groups))
        self.start = 0  # the offset of its first byte, if that is not an address. `read` sets it.
        self._padding = 0  # bytes that fill the last group, beyond the last offset

    def add(self, row: Row) -> None:
        self.rows.append(row)
        if row.width == LOOSE:
            self.digits += 2 * len(row.groups)  # each number is a byte at least
        else:
            self.digits += sum(map(len, row.groups))

    @property
    def is_ruler(self) -> bool:
        """Whether it is only the column numbers above a dump."""
        return len(self.rows) == 1 and self.rows[0].groups == _RULER

    @property
    def size(self) -> int:
        """The size in bytes, not counting `*` rows."""
        if self.rows[0].width != LOOSE:
            return self.digits // 2
        return sum(len(row.groups) for row in self.rows) * self._group_size(None)

    @property
    def _is_cut_at_a_star(self) -> bool:
        """Whether the end is missing after a last `*`, as after `head`. Only nvme-cli ends so."""
        last = self.rows[-1]
        is_nvme_cli = last.colon and len(last.offset or "") == 4
        return len(self.rows) - 1 in self.stars and not (self.end or is_nvme_cli)

    def read(
        self,
        order: str | None,
        kind: str | None,
        expected: int | None,
        doubt: Callable[[bytes], int],
    ) -> tuple[bytes, list[str]]:
        """Return the bytes, and what was assumed to get them.

        `expected` is the size of a dump whose last line is `*`. `doubt` helps to choose the order.
        """
        for row in self.rows:
            in_pairs = row.width != LOOSE and row.width not in _OCTAL
            if row.damage or (in_pairs and any(len(group) % 2 for group in row.groups)):
                raise DumpError(row.line, self._describe_damage(row))
        if kind in STRUCTURES and self._is_cut_at_a_star:
            self.stars.discard(len(self.rows) - 1)
        size = self._group_size(kind)
        notes = list[str]()
        written = [self._written(row, size) for row in self.rows]
        counts = self._repeats(written, size, expected, notes)
        raw = b"".join(part * count for part, count in zip(written, counts, strict=True))
        if size > 1:
            turned = b"".join(
                _reversed(part, size) * count for part, count in zip(written, counts, strict=True)
            )
            little = order == "little" if order else self._is_little(written, size)
            if little is None:
                little = self._guess(size, doubt(raw), doubt(turned), notes)
            raw = turned if little else raw
        if self.end and counts[-1] == 1:
            raw = raw[: len(raw) - self._padding]
        return raw, notes

    def _describe_damage(self, row: Row) -> str:
        if not row.damage:
            count = sum(map(len, row.groups))
            return (
                f"found {count} hexadecimal digits, and bytes need an even number. Check the line."
            )
        sizes = [sum(map(len, r.groups)) // 2 for r in self.rows if not r.damage]
        found = len("".join(row.groups)) // 2
        wanted = f"Expected {sizes[0]} bytes, found {found}. " if sizes else ""
        return f"{quote(row.damage)} does not fit the dump around it. {wanted}Correct or remove it."

    def _group_size(self, kind: str | None) -> int:
        width = self.rows[0].width
        if width != LOOSE:
            return _OCTAL.get(width) or max(width // 2, 1)
        lengths = [len(group) for row in self.rows for group in row.groups if group != "0"]
        longest = max(lengths, default=1)
        if self.declared and longest <= self.declared:
            return self.declared // 2
        if len(set(lengths)) == 1 and longest in (2, 4, 8, 16) and len(lengths) > 2:
            return longest // 2
        count = sum(len(row.groups) for row in self.rows)
        if longest <= 2 and (count not in (4, 16) or (count, kind) == (16, "cqe")):
            return 1
        return 4 if longest <= 8 else 8

    def _written(self, row: Row, size: int) -> bytes:
        """Return the row's bytes, each group most significant first."""
        if row.width == LOOSE or row.width in _OCTAL:
            if row.width != LOOSE and max("".join(row.groups)) > "7":
                raise DumpError(row.line, "od's groups of 3 or 6 digits are octal, but one is not.")
            values = [int(group, 16 if row.width == LOOSE else 8) for group in row.groups]
            if max(values) >> size * 8:
                raise DumpError(row.line, f"a number is too large for a group of {size} bytes.")
            return b"".join(value.to_bytes(size) for value in values)
        return bytes.fromhex("".join(row.groups))

    def _is_little(self, written: list[bytes], size: int) -> bool | None:
        """Whether the groups are little-endian numbers, if the dump itself shows it."""
        first = self.rows[0]
        if first.width == STREAM:
            return False
        if first.numbers or first.width == LOOSE or first.width in _OCTAL:
            return True
        for row, raw in zip(self.rows, written, strict=True):
            seen = visible(row.characters)
            plain = shown(raw)
            turned = shown(_reversed(raw, size))
            if row.characters and plain != turned and seen in (plain, turned):
                return seen == turned
            if len(row.characters) == len(raw) and plain:
                # One printable byte is enough, if its place in the column is intact.
                for little, candidate in ((False, raw), (True, _reversed(raw, size))):
                    if row.characters == _column(candidate) != _column(_reversed(candidate, size)):
                        return little
        if first.offset is not None and not first.colon:
            return True  # hexdump, od and debuggers
        return None

    def _guess(self, size: int, as_written: int, as_numbers: int, notes: list[str]) -> bool:
        """Whether to read groups as numbers: dwords are, unless only bytes make sense."""
        little = size == 4 if as_written == as_numbers else as_numbers < as_written
        if size == 2 and self.rows[0].colon and self.rows[0].characters and not little:
            return False  # plain xxd
        how = "bytes, in the order written"
        if little:
            how = f"little-endian {size * 8}-bit numbers"
        notes.append(
            f"The groups of {size * 2} digits were read as {how}; "
            f"--word-order {'big' if little else 'little'} reads them the other way."
        )
        return little

    def _repeats(
        self, written: list[bytes], size: int, expected: int | None, notes: list[str]
    ) -> list[int]:
        """Return how often each row occurs, after checking that the offsets leave no byte out."""
        offsets = [row.offset for row in self.rows if row.offset is not None]
        if self.end:
            offsets.append(self.end[1])
        if len(set(offsets)) <= 1 and (len(offsets) != 1 or not self.stars):
            if self.stars:
                line = self.rows[min(self.stars)].line + 1
                raise DumpError(line, "without offsets, * could be any number of rows. Use -v.")
            if offsets and len(offsets[0]) >= 4 and int(offsets[0], 16) < 4096:
                self.start = int(offsets[0], 16)
            return [1] * len(written)
        fits = []
        errors = []
        for base, unit in self._ways(offsets, size):
            try:
                places = [int(offset, base) * unit for offset in offsets]
                fits.append((base, places, self._count(written, places, size, expected)))
            except DumpError as error:
                errors.append(error)
        if not fits:
            raise max(errors, key=lambda error: error.line)
        base, places, counts = min(fits, key=lambda fit: fit[1][-1] - fit[1][0] != expected)
        if any(other != counts for _, _, other in fits):
            name = {8: "octal", 10: "decimal", 16: "hexadecimal"}[base]
            notes.append(f"The offsets were read as {name}. A dump made with -v leaves no doubt.")
        if 0 < places[0] < 4096 and len(offsets[0]) >= 4:
            self.start = places[0]
        if self.end:
            self._padding = max(places[-2] + len(written[-1]) - places[-1], 0)
        return counts

    def _ways(self, offsets: list[str], size: int) -> list[tuple[int, int]]:
        """Return the bases that the offsets may have, with the bytes that they count in."""
        first = self.rows[0]
        highest = max("".join(offsets))
        ways = [(16, 1), (16, size)]
        if highest <= "9" and not (self.stars and first.colon):
            ways[1:1] = [(10, 1), (10, size)]
        if highest <= "7" and len(offsets[0]) == 7 and not first.colon:
            # od counts in octal. Only bare hexdump looks the same, with its groups of four.
            ways.insert(first.width == 4, (8, 1))
        return ways

    def _count(
        self, written: list[bytes], places: list[int], size: int, expected: int | None
    ) -> list[int]:
        if places[-1] - places[0] > MAX_BYTES:
            raise DumpError(self.rows[-1].line, "the offsets span more than 4 MiB. Check them.")
        if not self.end:
            starred = len(written) - 1 in self.stars
            if starred and expected is None:
                message = "the dump ends with *, so its size is unknown. Name its kind."
                raise DumpError(self.rows[-1].line + 1, message)
            places = [*places, places[0] + (expected or 0) if starred else 0]
            places[-1] = places[-1] or places[-2] + len(written[-1])
        counts = []
        for index, (row, raw) in enumerate(zip(self.rows, written, strict=True)):
            step = places[index + 1] - places[index]
            last = index == len(written) - 1
            if index in self.stars and step > len(raw) and step % len(raw) == 0:
                counts.append(step // len(raw))
            elif index not in self.stars and 0 <= len(raw) - step < (size if last else 1):
                counts.append(1)
            else:
                raise DumpError(
                    row.line,
                    f"the offsets call for {max(step, 0)} bytes from this row, but found "
                    f"{len(raw)}. Part of the dump is missing or damaged.",
                )
        return counts


def _reversed(raw: bytes, size: int) -> bytes:
    return b"".join(raw[at : at + size][::-1] for at in range(0, len(raw), size))


def _column(raw: bytes) -> str:
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in raw).lower()
