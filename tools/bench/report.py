"""The Markdown report. Whatever was not measured is left out."""

import math
from collections.abc import Iterable, Iterator

import replay
from device import PARTS
from forwarder import Forwarder
from results import MAP, MAP_WAIT, REPLAY, Results
from targets import Target, against_sockets, measured_targets
from upheavals import UPHEAVALS
from workloads import Workload

Cells = list[tuple[Workload, Forwarder]]


def _number(value: float | None, digits: int = 0) -> str:
    return "" if value is None else f"{value:,.{digits}f}"


def _table(header: list[str], rows: Iterable[list[str]], labels: int) -> str:
    """The first `labels` columns name a row. Rows and columns without a figure are dropped."""
    filled = [row for row in rows if any(row[labels:])]
    if not filled:
        return ""
    columns = [column for column in range(len(header)) if any(row[column] for row in filled)]
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(row[column] for column in columns)} |" for row in (header, rule, *filled))


def _speed(results: Results, workload: str, forwarder: str) -> list[str]:
    runs = results.cpu_runs(workload, forwarder)
    rate = results.median(workload, forwarder, "rate_pps")
    held = "" if rate is None else f"{round(rate, -3):,.0f}"
    return [
        _number(results.cpu(workload, forwarder), 2),
        _number(max(runs) - min(runs), 2) if len(runs) > 1 else "",
        f"≥ {held} (sender's limit)" if results.median(workload, forwarder, "sender_limited") else held,
        _number(results.added_delay(workload, forwarder, 50)),
        _number(results.added_delay(workload, forwarder, 99)),
        _number(results.median(workload, forwarder, "delivered")),
    ]


def _device(results: Results, workload: str, forwarder: str) -> list[str]:
    def figure(name: str) -> float | None:
        return results.median(workload, forwarder, f"device_{name}")

    def cpu(part: str) -> str:
        return _number(results.device_cpu(workload, forwarder, part), 2)

    share = figure("kernel_share")
    return [
        _number(figure("wakeups"), 1),
        cpu("whole"),
        f"{cpu('least')} to {cpu('most')}" if cpu("whole") else "",
        cpu("process"),
        _number(against_sockets(results, workload, forwarder), 2),
        "" if share is None else _number(math.floor(100 * share)),
        _number(figure("delivered")),
    ]


def _devices(results: Results, cells: Cells) -> str:
    header = ["Four calls at the pace of speech", "Forwarder", "Wake-ups a second", "CPU, ms a second"]
    header += [f"Range of {PARTS} parts of the run", "Of it in the process", "Against the socket path"]
    header += ["Forwarded by the kernel, %", "Packets delivered and checked"]
    return _table(header, ([w.title, f.title, *_device(results, w.name, f.name)] for w, f in cells), 2)


def _forwarding(results: Results, cells: Cells, forwarders: list[Forwarder]) -> Iterator[str]:
    def per_cell(*columns: tuple[str, str, int]) -> str:
        rows = (
            [w.title, f.title, *(_number(results.median(w.name, f.name, name), digits) for _, name, digits in columns)]
            for w, f in cells
        )
        return _table(["Workload", "Forwarder", *(title for title, _, _ in columns)], rows, 2)

    header = ["Workload", "Forwarder", "CPU, µs a packet", "Range of runs, µs", "Packets/s without loss"]
    header += ["Added delay, median µs", "99th percentile, µs", "Packets delivered and checked"]
    yield _table(header, ([w.title, f.title, *_speed(results, w.name, f.name)] for w, f in cells), 2)
    yield per_cell(
        ("All talking: packets/s offered, of 500,000", "load_offered_pps", 0),
        ("Lost, %", "load_lost_percent", 3),
        ("Still queued 50 ms after the end, %", "load_late_percent", 3),
    )
    yield per_cell(("Resident memory, MB", "resident_mb", 1), ("Idle wake-ups a second", "idle_wakeups", 1))
    figures = ("map_p50_us", "map_p99_us", "map_resolution_us")
    yield _table(
        ["From a Map until its stream is forwarded", "Median, µs", "99th percentile, µs", "Resolution, µs"],
        ([f.title, *(_number(results.median(MAP, f.name, name)) for name in figures)] for f in forwarders),
        1,
    )
    yield _table(
        ["Longest wait of a Map during an event with 10,000 calls", *(f"{f.title}, ms" for f in forwarders)],
        (
            [u.title, *(_number(results.median(MAP_WAIT, f.name, f"{u.name}_wait_ms"), 1) for f in forwarders)]
            for u in UPHEAVALS
        ),
        1,
    )
    yield _table(
        [f"Reading {replay.PACKETS:,} packets", "Seconds", "Peak memory, MB", "With a file ten times longer, MB"],
        (
            [
                title,
                _number(results.median(REPLAY, REPLAY, f"{name}_seconds"), 3),
                _number(results.median(REPLAY, REPLAY, f"{name}_peak_mb"), 1),
                _number(results.median(REPLAY, REPLAY, f"{name}_longer_peak_mb"), 1),
            ]
            for name, title in (("replay", "`mbsrelay replay`"), ("tshark", "`tshark -z rtp,streams`"))
        ),
        1,
    )


def _notes(results: Results, cells: Cells) -> str:
    notes = results.notes + [
        f"{w.title}: the kernel path forwarded {share:.0%} of the packets, and the socket path the rest."
        for w, f in cells
        if (share := results.median(w.name, f.name, "kernel_share")) is not None and share < 0.99
    ]
    notes += [
        f"{w.title}: {f.title} cannot merge, and forwards both copies. CPU is for each packet received."
        for w, f in cells
        if w.merged and not f.merges and results.cpu_runs(w.name, f.name)
    ]
    return "\n".join([*(f"- {note}" for note in notes), *(f"- **Failed:** {failure}" for failure in results.failures)])


def _targets(results: Results, workloads: list[Workload]) -> str:
    def amount(value: float | None, unit: str) -> str:
        return "" if value is None else (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + unit

    def limit(target: Target, value: float | None) -> str:
        return "" if value is None else f"{'≥' if target.at_least else '≤'} {amount(value, target.unit)}"

    return _table(
        ["Target", "Measured", "Must", "Aim", "Met"],
        (
            [
                target.title,
                amount(target.measured, target.unit),
                limit(target, target.must),
                limit(target, target.aim),
                target.verdict(),
            ]
            for target in measured_targets(results, workloads)
        ),
        1,
    )


def markdown(results: Results, workloads: list[Workload], forwarders: list[Forwarder]) -> str:
    cells = [(workload, forwarder) for workload in workloads for forwarder in forwarders]
    sections = {
        "Devices": _devices(results, cells),
        "Forwarding": "\n\n".join(table for table in _forwarding(results, cells, forwarders) if table),
        "Notes": _notes(results, cells),
        "Targets": _targets(results, workloads),
    }
    setting = "\n".join(f"- {name}: {value}" for name, value in results.setting.items())
    return "\n\n".join([setting, *(f"## {title}\n\n{text}" for title, text in sections.items() if text)])
