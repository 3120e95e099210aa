"""Fast path for GRIB2 ensembles with simple packing.

ecCodes needs about a millisecond to open and query a message of any size. Messages whose headers
differ only in the member number form a family: ecCodes parses one per family, and the others'
numbers and values are unpacked here. This is over ten times faster for 51 members on a small grid.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from mmap import mmap
from typing import Any, NamedTuple

import cfgrib
import eccodes
import numpy as np

from vpp_models.base import Floats

_INDICATOR = struct.Struct(">4s3xBQ")  # section 0: the mark, the edition and the length
_SECTION = struct.Struct(">IB")  # the length and the number
_PACKING = struct.Struct(">5xIHfHHB")  # section 5: count, template, reference, two scales, bits
_END_MARK = b"7777"
_SINGLE_FIELD = ([1, 3, 4, 5, 6, 7], [1, 2, 3, 4, 5, 6, 7])
_MEMBER_TEMPLATES = (b"\x00\x01", b"\x00\x0b")  # table 4.0: one member, at a time or over a span
_MEMBER_OCTET = 35  # in section 4, from 0
_MISSING_OCTET = 255
_SIGN_BIT = 0x8000
_MAX_BITS = 32
_MAX_SCALE = 127
_MAX_OPEN_BYTES = 2**26  # of the messages that ecCodes holds, one for each family


class PackedMessage(NamedTuple):
    """Byte range and packing parameters of one message."""

    start: int
    end: int
    family: bytes  # its headers, without the member's number
    member: int
    data_start: int
    reference: float
    step: float
    bits: int


def _locate_sections(content: mmap, start: int, end: int) -> dict[int, slice] | None:
    """Return each section's byte range by number; None unless they form exactly one field."""
    sections = []
    offset = start + _INDICATOR.size
    while offset + _SECTION.size <= end:
        length, number = _SECTION.unpack_from(content, offset)
        if length < _SECTION.size:
            return None
        sections.append((number, slice(offset, offset + length)))
        offset += length
    is_complete = content[offset:end] == _END_MARK
    return (
        dict(sections)
        if is_complete and [number for number, _ in sections] in _SINGLE_FIELD
        else None
    )


def _parse_message(content: mmap, start: int) -> PackedMessage | None:
    """Parse the message at `start`; None unless it is a simply packed member with no bitmap."""
    mark, edition, length = _INDICATOR.unpack_from(content, start)
    end = start + length
    is_grib2 = (mark, edition) == (b"GRIB", 2) and end <= len(content)
    sections = _locate_sections(content, start, end) if is_grib2 else None
    if not sections:
        return None
    product = content[sections[4]]
    count, template, reference, scale, decimals, bits = _PACKING.unpack_from(content[sections[5]])
    exponent = _SIGN_BIT - scale if scale & _SIGN_BIT else scale
    data_start = sections[7].start + _SECTION.size
    is_member = product[7:9] in _MEMBER_TEMPLATES and len(product) > _MEMBER_OCTET
    is_simple = template == decimals == 0 and bits <= _MAX_BITS and abs(exponent) <= _MAX_SCALE
    has_every_point = (
        content[sections[6]][_SECTION.size :] == bytes([_MISSING_OCTET])
        and count == int.from_bytes(content[sections[3]][6:10])
        and count * bits <= 8 * (sections[7].stop - data_start)
    )
    if not (is_member and is_simple and has_every_point):
        return None
    member = product[_MEMBER_OCTET]
    if member == _MISSING_OCTET:
        return None
    family = (
        content[start : start + 8]
        + content[start + _INDICATOR.size : sections[4].start]
        + product[:_MEMBER_OCTET]
        + product[_MEMBER_OCTET + 1 :]
    )
    return PackedMessage(start, end, family, member, data_start, reference, 2.0**exponent, bits)


def parse_packed_members(content: mmap) -> list[PackedMessage] | None:
    """Parse every message in `content`; None if any is unsupported or corrupt."""
    messages: list[PackedMessage] = []
    offset = 0
    while offset < len(content):
        try:
            packed = _parse_message(content, offset)
        except struct.error:
            return None
        if packed is None:
            return None
        messages.append(packed)
        offset = packed.end
    return messages


class _Family:
    """Cache of the ecCodes keys of one representative message."""

    def __init__(self, message: bytes) -> None:
        self.message = cfgrib.Message(codes_id=eccodes.codes_new_from_message(message))
        self.keys: dict[str, Any] = {}


@dataclass(frozen=True, eq=False)
class Member(Mapping[str, Any]):
    """Message with its family's header keys, and its own `number` and values."""

    content: mmap
    packed: PackedMessage
    family: _Family

    def __getitem__(self, key: str) -> Any:
        if key == "number":
            return self.packed.member
        keys = self.family.keys
        if key not in keys:
            keys[key] = self.family.message.get(key)
        if keys[key] is None:
            raise KeyError(key)
        return keys[key]

    def __iter__(self) -> Iterator[str]:
        yield from self.family.message

    def __len__(self) -> int:
        return len(self.family.message)

    def unpack_values(self, points: Any) -> Floats:
        """Unpack the values at the grid indices `points`, as reference + step * packed integer."""
        packed = self.packed
        integers = []
        for point in points.tolist():
            first, skipped_bits = divmod(8 * packed.data_start + point * packed.bits, 8)
            octets = self.content[first : first + (skipped_bits + packed.bits + 7) // 8]
            trailing_bits = 8 * len(octets) - skipped_bits - packed.bits
            integers.append((int.from_bytes(octets) >> trailing_bits) % 2**packed.bits)
        return np.asarray(packed.reference + packed.step * np.array(integers, float))


def iterate_members(content: mmap, messages: list[PackedMessage]) -> Iterator[Member]:
    """Yield `messages` in order, opening only the first of each family with ecCodes."""
    families: dict[bytes, _Family] = {}
    open_bytes = 0
    for packed in messages:
        if packed.family not in families:
            open_bytes += packed.end - packed.start
            if open_bytes > _MAX_OPEN_BYTES:
                families.clear()
                open_bytes = 0
            families[packed.family] = _Family(content[packed.start : packed.end])
        yield Member(content, packed, families[packed.family])
