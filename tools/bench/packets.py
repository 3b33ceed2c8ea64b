"""RTP packets, Maps, Ethernet frames and classic pcap files."""

import struct
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path
from socket import inet_aton, inet_ntoa
from typing import NamedTuple

from rig import GATEWAY_MAC, SENDER, SENDER_MAC
from system import Failure

HEADERS = 42
RTP_SEQUENCE = HEADERS + 2
SOURCE_PORT = 4000
# As in c/frames.h.
TICKS_PER_PACKET = 320
BEARER, SECOND_BEARER = "a1b2c300f110", "a1b2c400f110"
PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)


class Endpoint(NamedTuple):
    address: str
    port: int

    def __str__(self) -> str:
        return f"{self.address}:{self.port}"


GENERAL_PURPOSE = Endpoint("239.76.0.1", 9000)
GENERAL_PURPOSE_OF = {BEARER: GENERAL_PURPOSE, SECOND_BEARER: Endpoint("239.76.0.3", 9004)}


def group_address(index: int) -> str:
    return f"239.77.{index // 250}.{index % 250 + 1}"


def group_id(index: int) -> str:
    return f"sip:group-{index}@example.org"


def rtp(ssrc: int, size: int) -> bytes:
    return struct.pack("!BBHII", 0x80, 96, 0, 0, ssrc) + (bytes(range(256)) * 6)[: size - 12]


def speech(ssrc: int, number: int = 0) -> bytes:
    """An octet-aligned AMR-WB frame of 23.85 kbit/s, so that a recorder has sound to store."""
    header = struct.pack("!BBHII", 0x80, 96, number % 2**16, number * TICKS_PER_PACKET % 2**32, ssrc)
    return header + b"\xf0\x44" + bytes(range(59)) + bytes(1)


def is_subchannel_control(payload: bytes) -> bool:
    return payload[1] == 204 and payload[8:12] == b"MCMC"


def _subchannel_control(subtype: int, *fields: tuple[int, bytes]) -> bytes:
    body = b""
    for field, value in fields:
        body += bytes([field, len(value)]) + value + bytes(-(len(value) + 2) % 4)
    return struct.pack("!BBHI4s", 0x80 | subtype, 204, 2 + len(body) // 4, 1, b"MCMC") + body


def map_group_to_bearer(group: str, media: Endpoint, bearer: str = BEARER) -> bytes:
    """TS 24.380 8.4, with floor control on the media port."""
    subchannel = struct.pack("!BBI4s", 0x10, 0, media.port, inet_aton(media.address))
    return _subchannel_control(0, (2, group.encode()), (1, bytes.fromhex(bearer)), (0, subchannel))


def unmap_group_to_bearer(group: str) -> bytes:
    return _subchannel_control(1, (2, group.encode()))


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def frame(to: Endpoint, payload: bytes, udp_checksum: bool = True) -> bytes:
    address = inet_aton(to.address)
    addresses = inet_aton(SENDER) + address
    length = 8 + len(payload)
    udp = struct.pack("!HHH", SOURCE_PORT, to.port, length)
    udp += _checksum(addresses + struct.pack("!HH", 17, length) + udp + payload) if udp_checksum else bytes(2)
    ip = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0x4000, 64, 17)
    if address[0] >> 4 == 14:
        mac = bytes([1, 0, 0x5E, address[1] & 0x7F]) + address[2:]
    else:
        mac = bytes.fromhex(GATEWAY_MAC.replace(":", ""))
    ethernet = mac + bytes.fromhex(SENDER_MAC.replace(":", "")) + b"\x08\x00"
    return ethernet + ip + _checksum(ip + addresses) + addresses + udp + payload


def parse_udp(data: bytes) -> tuple[Endpoint, bytes] | None:
    """The destination and payload of a whole, unfragmented IPv4 datagram without options."""
    if len(data) < HEADERS or data[12:15] != b"\x08\x00\x45" or data[23] != 17 or int.from_bytes(data[20:22]) & 0x3FFF:
        return None
    port, length = struct.unpack_from("!HH", data, 36)
    payload = data[HEADERS : HEADERS + length - 8]
    return (Endpoint(inet_ntoa(data[30:34]), port), payload) if len(payload) == length - 8 else None


def multicast_rtp(capture: Path) -> Iterator[tuple[Endpoint, bytes]]:
    """The RTP packets that fit the rig's links and have room for a time stamp."""
    with capture.open("rb") as file:
        header = file.read(24)
        orders = {"d4c3b2a1": "<", "4d3cb2a1": "<", "a1b2c3d4": ">", "a1b23c4d": ">"}
        order = orders.get(header[:4].hex())
        if not order or header[20:] != struct.pack(order + "I", 1):
            raise Failure(f"{capture} is not a pcap file of Ethernet frames (editcap -F pcap converts pcapng)")
        while len(record := file.read(16)) == 16:
            datagram = parse_udp(file.read(struct.unpack(order + "4I", record)[2]))
            if datagram and IPv4Address(datagram[0].address).is_multicast:
                payload = datagram[1]
                if 20 <= len(payload) <= 1472 and payload[0] >> 6 == 2 and not 192 <= payload[1] <= 223:
                    yield datagram
