"""Blocks of bytes to packets with headers, and back."""

import struct
from collections.abc import Iterable

HEADER = struct.Struct("!III")  # block, part, parts: twelve bytes, as many as RTP's
PAYLOAD_BYTES = 1280


def split(blocks: Iterable[bytes]) -> list[bytes]:
    packets = []
    for index, block in enumerate(blocks):
        starts = range(0, max(len(block), 1), PAYLOAD_BYTES)
        packets += [
            HEADER.pack(index, part, len(starts)) + block[start : start + PAYLOAD_BYTES]
            for part, start in enumerate(starts)
        ]
    return packets


def block_of(packet: bytes) -> int:
    return HEADER.unpack_from(packet)[0]


def join(packets: Iterable[bytes]) -> dict[int, bytes]:
    """The blocks of which every packet has arrived, by their index."""
    payloads: dict[tuple[int, int], dict[int, bytes]] = {}
    for packet in packets:
        block, part, parts = HEADER.unpack_from(packet)
        payloads.setdefault((block, parts), {})[part] = packet[HEADER.size :]
    return {
        block: b"".join(arrived[part] for part in range(parts))
        for (block, parts), arrived in payloads.items()
        if len(arrived) == parts
    }
