"""Packet headers. All are big-endian and padded with zeros; docs/formats.md has the layouts."""

from lrdstream.numerics import Bytes, inlined, kernel

STRAY, NATIVE, FRAMED, COUNTS = range(4)
CODES = {"native": NATIVE}
NATIVE_BYTES = 18
LONGEST_HEADER = 18
DATAGRAM_MAGIC, FRAME_MAGIC = 0x4C52, 0x4C53  # "LR", "LS"
UNKNOWN = -1  # how many packets follow, when the sender cannot tell
MOST_PROMISED = 4095
_TIME_RANGE = 1 << 48


@inlined
def put(buffer: Bytes, at: int, width: int, value: int) -> None:
    for index in range(width):
        buffer[at + index] = (value >> (8 * (width - 1 - index))) & 0xFF


@kernel
def get(buffer: Bytes, at: int, width: int) -> int:
    value = 0
    for index in range(width):
        value = (value << 8) | int(buffer[at + index])
    return value


@kernel
def encode(
    buffer: Bytes, at: int, wire: int, size: int, flow: int, sequence: int, wall: int, follow: int
) -> None:
    """`sequence` counts from 0, and `follow` is how many packets are sure to come after this one."""
    put(buffer, at, 2, FRAME_MAGIC if wire == FRAMED else DATAGRAM_MAGIC)
    put(buffer, at + 2, 4, flow)
    put(buffer, at + 6, 4, sequence)
    put(buffer, at + 10, 6, wall)
    put(buffer, at + 16, 2, size if wire == FRAMED else follow + 1)


@kernel
def decode(buffer: Bytes, at: int, size: int, wall: int) -> tuple[int, int, int, int, int]:
    """Wire, flow, 32-bit sequence from 0, send time and `follow` of a packet that came at `wall`."""
    if size >= NATIVE_BYTES:
        magic, last = get(buffer, at, 2), get(buffer, at + 16, 2)
        framed = magic == FRAME_MAGIC and last == size
        padded = get(buffer, at + NATIVE_BYTES, min(size - NATIVE_BYTES, 4)) == 0
        if padded and (framed or (magic == DATAGRAM_MAGIC and last <= MOST_PROMISED + 1)):
            ahead = (get(buffer, at + 10, 6) - wall + _TIME_RANGE // 2) & (_TIME_RANGE - 1)
            sent = wall + ahead - _TIME_RANGE // 2
            return (
                NATIVE,
                get(buffer, at + 2, 4),
                get(buffer, at + 6, 4),
                sent,
                UNKNOWN if framed else last - 1,
            )
    return COUNTS if size > 0 and buffer[at] == 0x7B else STRAY, 0, 0, 0, UNKNOWN
