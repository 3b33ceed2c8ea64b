"""Measures mbsrelay beside other forwarders and prints a Markdown report. Needs root and two idle cores.

Three private network namespaces (sender, gateway, sink) are joined by veth pairs. Every forwarder is pinned to one
core, and warmed up with packets that are checked at the sinks. A run counts only if every packet arrives.

measures:
  device    Four calls of 50 packets a second, evenly spread, to sinks on the gateway's host. Maps, each sent twice a
            second, start the legs on bearers, and the kernel path is that of `path = "auto"`. Wake-ups are context
            switches of all threads. CPU is the forwarder's, plus the sender's while it sends, which holds the kernel's
            work on each packet, less that of sending each packet again, between two others, to the dropping program.
            It is scaled by how fast the machine then was. Work that the kernel defers, such as writing to the disk,
            is not counted, nor is the sinks' own.
  cpu       CPU time of sender and forwarder, on the same core, per packet received, less that of sending to a tc
            program that drops every packet. The two take turns of 50 ms, and each run is scaled by how fast the
            machine then was. 30,000 packets a second (10,000 with fan-out) in bursts of 64.
  delay     From sender to sink, at 5,000 evenly paced packets a second, less the median of a single veth pair.
  rate      The highest rate that leaves neither loss nor backlog. The sender is on another core, which therefore also
            does the kernel's share of receiving.
  load      Loss with 10,000 conversations at 50 packets a second each, sent from another core.
  memory    Resident memory after traffic.
  idle      Context switches a second, of all threads, without traffic.
  map       From a Map for a fresh group and port until the first packet of its stream reaches the sink.
  map-wait  The longest of those times, for Maps 3 ms apart, while 10,000 calls on one port are cancelled, unmapped
            or unsubscribed, while their interface appears, and while a reload changes their sinks.
  replay    `mbsrelay replay` against tshark on a generated capture.

Exit status: 0 done (targets met or not), 1 a measurement failed, 2 wrong usage.
"""

import argparse
import fnmatch
import json
import os
import platform
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import chart
import replay
import report
from forwarder import Forwarder, missing_packages, version_of
from peers import BareTc, Baseline, GStreamer, Nginx, PlainLoop, Rtpengine, Socat
from plan import MEASURES, Plan
from results import REPLAY, WITHOUT_WORKLOAD, Results
from rig import BUILD, ROOT, Rig
from subject import Mbsrelay
from system import Failure
from workloads import DEVICE, all_workloads

RIG_NEEDS = (("ip", "iproute2"), ("ethtool", "ethtool"), ("cc", "gcc"), *Baseline.needs)
CORPUS_CAPTURE = "data/multicast/audio-l16-1ms.pcap"
# These add little to the rest, and joining 10,000 groups takes seconds.
NOT_IN_SMOKE = ("voice-16", "voice-100", "voice-10k-one-port", "voice-10k-ports")
DEVICE_IN_SMOKE = "device-all"
# The listener has room for the packets of this long a run.
MOST_DEVICE_SECONDS = 120


def _forwarders(binary: Path) -> list[Forwarder]:
    subjects = [Mbsrelay(binary, "kernel"), Mbsrelay(binary, "socket")]
    return [*subjects, BareTc(), PlainLoop(), GStreamer(), Socat(), Nginx(), Rtpengine()]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tools/bench/run", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def add_list(flag: str, known: list[str], more: str = "") -> None:
        def names(text: str) -> list[str]:
            patterns = [name.strip() for name in text.split(",")]
            if unknown := [each for each in patterns if not fnmatch.filter(known, each)]:
                raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
            return [name for each in patterns for name in fnmatch.filter(known, each)]

        parser.add_argument(flag, type=names, metavar="A,B", help=f"any of {', '.join(known)}{more}")

    add_list("--only", [each.name for each in _forwarders(Path())])
    add_list("--workloads", [each.name for each in all_workloads(None)], ", or a pattern such as 'device-*'")
    add_list("--measures", list(MEASURES), " (default: all, but with --workloads not map, map-wait and replay)")
    add = parser.add_argument
    add("--runs", type=int, default=3, metavar="N", help="median of N runs (3); one of device, rate, load and idle")
    add("--seconds", type=float, default=0.6, metavar="S", help="length of a CPU run (0.6), tripled for tc programs")
    add("--device-seconds", type=float, metavar="S", help="length of a device run (5, or 10 with --workloads)")
    add("--binary", type=Path, default=ROOT / "target/release/mbsrelay", metavar="FILE", help="mbsrelay to measure")
    add("--capture", type=Path, metavar="FILE", help=f"pcap of multicast RTP ($MBSRELAY_CORPUS/{CORPUS_CAPTURE})")
    add("--chart", type=Path, metavar="FILE", help="write an SVG chart of CPU per packet")
    add("--json", type=Path, metavar="FILE", help="write every run's raw figures")
    add("--perf", type=Path, metavar="FILE", help="profile an extra CPU run of one forwarder on one workload")
    add("--smoke", action="store_true", help="only check delivery, quickly")
    add("--install", action="store_true", help="install missing Debian packages")
    return parser


def _lacks(needs: tuple[tuple[str, str], ...], install: bool) -> str:
    packages = " ".join(missing_packages(needs))
    if packages and install:
        command = ["apt-get", "install", "--yes", "--no-install-recommends", *packages.split()]
        subprocess.run(command, stdout=sys.stderr, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})
        return " ".join(missing_packages(needs))
    return packages


def _plan(parser: argparse.ArgumentParser, args: argparse.Namespace, notes: list[str]) -> Plan:
    if args.runs < 1 or not 0 < args.seconds <= 5:
        parser.error("--runs must be at least 1, and --seconds above 0 and at most 5")
    if args.device_seconds is None:
        # Whole multiples of the 5 s in which the gateway's periodic work repeats.
        args.device_seconds = 10 if args.workloads else 5
    if not 1 <= args.device_seconds <= MOST_DEVICE_SECONDS:
        parser.error(f"--device-seconds must be from 1 to {MOST_DEVICE_SECONDS}")
    for output in args.chart, args.json, args.perf:
        if output and (output.is_dir() or not output.parent.is_dir()):
            parser.error(f"cannot write {output}")
    if packages := _lacks(RIG_NEEDS + ((("perf", "linux-perf"),) if args.perf else ()), args.install):
        parser.error(f"install the Debian packages {packages}, or pass --install")

    forwarders = []
    for forwarder in _forwarders(args.binary.resolve()):
        if args.only and forwarder.name not in args.only:
            continue
        if packages := _lacks(forwarder.needs, args.install):
            notes.append(f"{forwarder.title} was skipped: install {packages}, or pass --install.")
        else:
            forwarders.append(forwarder)
            notes += [forwarder.note] if forwarder.note else []
    has_subject = any(isinstance(each, Mbsrelay) for each in forwarders)
    if has_subject and not (args.binary.is_file() and os.access(args.binary, os.X_OK)):
        parser.error(f"{args.binary} is not a program: run cargo build --release, or pass --binary")

    measures = [name for name in MEASURES if name in (args.measures or MEASURES)]
    if not has_subject or (args.workloads and not args.measures):
        measures = [name for name in measures if name not in WITHOUT_WORKLOAD]
    if args.smoke:
        measures = ["delivery"]
    if REPLAY in measures and (packages := _lacks(replay.NEEDS, args.install)):
        notes.append(f"Replay was skipped: install {packages}, or pass --install.")
        measures.remove(REPLAY)

    capture = args.capture
    if not capture and (corpus := os.environ.get("MBSRELAY_CORPUS")) and Path(corpus, CORPUS_CAPTURE).is_file():
        capture = Path(corpus, CORPUS_CAPTURE)
    if capture and not capture.is_file():
        parser.error(f"{capture} is not a file")
    workloads = []
    for workload in all_workloads(capture):
        in_smoke = workload.name == DEVICE_IN_SMOKE if workload.on_device else workload.name not in NOT_IN_SMOKE
        by_default = in_smoke or not args.smoke
        if not (workload.name in args.workloads if args.workloads else by_default):
            continue
        if workload.name == "capture" and not capture:
            notes.append("The capture workload was skipped: pass --capture, or set MBSRELAY_CORPUS.")
            continue
        if workload.capture and not workload.packets:
            parser.error(f"{capture} holds no RTP over IPv4 multicast")
        workloads.append(workload)

    runs, binary = 1 if args.smoke else args.runs, args.binary.resolve()
    plan = Plan(workloads, forwarders, measures, runs, args.seconds, args.device_seconds, binary, args.perf)
    cells = [forwarder for _, forwarder, _ in plan.cells(0) if not isinstance(forwarder, Baseline)]
    if not cells and not any(name in WITHOUT_WORKLOAD for name in measures):
        parser.error(" ".join(["none of these forwarders takes these measures on these workloads.", *notes]))
    if args.perf and len(cells) != 1:
        parser.error("--perf needs one forwarder (--only) and one workload (--workloads)")
    return plan


def _setting(plan: Plan) -> dict[str, str]:
    cpuinfo = Path("/proc/cpuinfo").read_text()
    model = re.search(r"^model name\s*: (.*)", cpuinfo, re.MULTILINE)
    virtual = ", virtual machine" if " hypervisor" in cpuinfo else ""
    versions = dict.fromkeys(f"{re.split(r',| [(]', each.title)[0]} {each.version()}" for each in plan.forwarders)
    if REPLAY in plan.measures:
        versions[f"tshark {version_of(('tshark', '--version'))}"] = None
    capture = next((each.capture for each in plan.workloads if each.capture), None)
    on_devices = DEVICE in plan.measures and any(each.on_device for each in plan.workloads)
    return {
        "Command": f"`{shlex.join(['tools/bench/run', *sys.argv[1:]])}`",
        "Hardware": f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores{virtual}",
        "Kernel": f"Linux {platform.release()}",
        "Versions": "; ".join(versions),
        **({"Capture": capture.name} if capture else {}),
        "Runs": f"median of {plan.runs}" if plan.runs > 1 else "1",
        **({"Device runs": f"one of {plan.device_seconds:g} s"} if on_devices else {}),
    }


def main() -> int:
    parser = _parser()
    args = parser.parse_args()
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.default_int_handler)
    try:
        notes: list[str] = []
        plan = _plan(parser, args, notes)
        if len(os.sched_getaffinity(0)) < 2 and not args.smoke:
            parser.error("measuring needs two cores")
        results = Results(_setting(plan), notes=notes)
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="run-", dir=BUILD) as scratch:
            plan.carry_out(Rig(Path(scratch)), results)
        print(report.markdown(results, plan.workloads, plan.forwarders))
        if args.json:
            args.json.write_text(json.dumps(asdict(results), indent=1) + "\n")
        if args.chart:
            args.chart.write_text(chart.svg(results, plan.workloads, plan.forwarders))
    except (Failure, OSError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 1 if results.failures else 0
