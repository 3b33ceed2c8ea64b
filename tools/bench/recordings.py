"""What the gateway's recorder has stored."""

import struct
from collections.abc import Iterator
from pathlib import Path

ENHANCED_PACKET_BLOCK, BLOCK_HEADER, IP_AND_UDP_HEADERS = 6, 28, 28


def recorded_payloads(folder: Path) -> Iterator[bytes]:
    """The UDP payloads in its captures, which are pcapng of raw IPv4."""
    for capture in folder.glob("*.pcapng"):
        data, at = capture.read_bytes(), 0
        order = "<" if data[8:12] == bytes.fromhex("4d3c2b1a") else ">"
        while at + BLOCK_HEADER <= len(data):
            kind, size, _, _, _, length, _ = struct.unpack_from(f"{order}7I", data, at)
            if kind == ENHANCED_PACKET_BLOCK:
                yield data[at + BLOCK_HEADER + IP_AND_UDP_HEADERS : at + BLOCK_HEADER + length]
            at += max(size, 12)
