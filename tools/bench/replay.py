"""`mbsrelay replay` against tshark's RTP stream table, on a generated capture."""

import json
import re
import struct
from pathlib import Path

from packets import GENERAL_PURPOSE, PCAP_HEADER, RTP_SEQUENCE, frame, group_id, map_group_to_bearer
from results import Figures
from rig import Rig, program
from system import Command, Failure
from workloads import Workload

STREAMS, ROUNDS, LONGER = 100, 3000, 10
PACKETS = STREAMS * ROUNDS
NEEDS = (("tshark", "tshark"),)


def _capture(rig: Rig, rounds: int) -> Path:
    """A Map for each stream, then a voice packet from each every 20 ms."""
    path = rig.scratch / f"{rounds}.pcap"
    if path.exists():
        return path
    packets = Workload("replay", "", STREAMS).packets
    frames = [bytearray(frame(to, payload, udp_checksum=False)) for to, payload in packets]
    record, counters = struct.Struct("<4I"), struct.Struct("!HI")
    with path.open("wb") as file:
        file.write(PCAP_HEADER)
        for index, (media, _) in enumerate(packets):
            message = frame(GENERAL_PURPOSE, map_group_to_bearer(group_id(index), media))
            file.write(record.pack(1_700_000_000, index, len(message), len(message)) + message)
        for number in range(rounds):
            seconds, micros = divmod(number * 20_000, 10**6)
            for index, data in enumerate(frames):
                counters.pack_into(data, RTP_SEQUENCE, number % 65536, number * 320)
                file.write(record.pack(1_700_000_001 + seconds, micros + index, len(data), len(data)) + data)
    return path


def _timed(rig: Rig, command: Command) -> tuple[str, float, float]:
    """The output, the seconds and the peak resident megabytes."""
    with rig.start([program("peak"), *command]) as process:
        output, _, figures = process.output().rstrip().rpartition("\n")
    nanos, kibibytes = map(int, figures.split())
    return output, nanos / 1e9, kibibytes * 1024 / 1e6


def _replay(rig: Rig, binary: Path, rounds: int) -> tuple[float, float]:
    output, seconds, peak = _timed(rig, [binary, "replay", _capture(rig, rounds), "--json"])
    try:
        report = json.loads(output)
        counts = [each["packets"] for each in report["streams"]] + [each["rtp"] for each in report["conversations"]]
    except (ValueError, KeyError) as error:
        raise Failure(f"replay's JSON cannot be read: {error!r}") from None
    if counts != [rounds] * (2 * STREAMS):
        raise Failure(f"replay did not forward {STREAMS} streams of {rounds:,} packets")
    return seconds, peak


def measure(rig: Rig, binary: Path) -> Figures:
    seconds, peak = _replay(rig, binary, ROUNDS)
    _, longer_peak = _replay(rig, binary, ROUNDS * LONGER)
    tshark = ["tshark", "-n", "-q", "--enable-heuristic", "rtp_udp", "-z", "rtp,streams"]
    table, tshark_seconds, tshark_peak = _timed(rig, [*tshark, "-r", _capture(rig, ROUNDS)])
    if len(re.findall(rf"\s{ROUNDS}\s+0 \(", table)) != STREAMS:
        raise Failure(f"tshark did not list {STREAMS} streams of {ROUNDS:,} packets")
    return {
        "replay_seconds": seconds,
        "replay_peak_mb": peak,
        "replay_longer_peak_mb": longer_peak,
        "tshark_seconds": tshark_seconds,
        "tshark_peak_mb": tshark_peak,
    }
