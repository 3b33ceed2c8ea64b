"""mbsrelay itself, on its socket path or its kernel path."""

import re
import tempfile
from contextlib import ExitStack, closing
from dataclasses import replace
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from forwarder import Forwarder, Running
from packets import GENERAL_PURPOSE_OF, Endpoint, group_id
from rig import IN, LOOPBACK, Rig
from system import Failure, wait_until
from workloads import Workload

SOCKET, KERNEL = "mbsrelay-socket", "mbsrelay-kernel"
HTTP = Endpoint(LOOPBACK, 9470)


def call(rig: Rig, method: str, path: str, body: str | None = None, content_type: str | None = None) -> str:
    try:
        with rig.gateway.entered(), closing(HTTPConnection(*HTTP, timeout=10)) as connection:
            connection.request(method, path, body, {"Content-Type": content_type} if content_type else {})
            response = connection.getresponse()
            text = response.read().decode()
    except (OSError, HTTPException) as error:
        raise Failure(f"{method} {path}: {error}") from None
    if response.status // 100 != 2:
        raise Failure(f"{method} {path} answered {response.status}: {text.strip()[:300]}")
    return text


def _get(rig: Rig, path: str) -> str | None:
    try:
        return call(rig, "GET", path)
    except Failure:
        return None


def metrics(rig: Rig) -> dict[str, float]:
    """By name and labels, without the prefix."""
    series = re.findall(r"^mbsrelay_(.+) (\S+)$", call(rig, "GET", "/metrics"), re.MULTILINE)
    return {name: float(value) for name, value in series}


def forwarded_by_kernel(rig: Rig) -> float:
    series = r'^mbsrelay_forwarded_packets_total\{[^}]*\bpath="kernel"[^}]*\} (\S+)'
    return sum(map(float, re.findall(series, _get(rig, "/metrics") or "", re.MULTILINE)))


def _tables(workload: Workload) -> str:
    """On a device the legs on bearers are left to Maps."""
    mapped = [bearer for bearer in workload.legs if bearer and workload.on_device]
    tables = [f'[[bearer]]\nid = "{bearer}"\ngeneral_purpose = "{GENERAL_PURPOSE_OF[bearer]}"\n' for bearer in mapped]
    for index, each in enumerate(workload.conversations):
        addresses = [*each.sinks, *(["record"] if workload.recorded else [])]
        group, sinks = group_id(index), ", ".join(f'{{ media = "{address}" }}' for address in addresses)
        tables.append(f'[[group]]\nid = "{group}"\nsinks = [{sinks}]\n')
        for bearer, media in each.legs:
            if bearer not in mapped:
                tables.append(f'[[conversation]]\ngroup = "{group}"\nmedia = "{media}"\n')
                tables.append(f'bearer = "{bearer}"\n' if bearer else "")
    return "".join(tables)


class Mbsrelay(Forwarder):
    measures = (*Forwarder.measures, "memory", "idle")
    merges = True

    def __init__(self, binary: Path, path: str) -> None:
        self.name, self.title = f"mbsrelay-{path}", f"mbsrelay, {path} path"
        self.version_command = (str(binary), "--version")
        self.cpu_patience = 3 if self.name == KERNEL else 1
        self._binary, self._path = binary, path

    def serves(self, workload: Workload) -> bool:
        return True

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        tables, folder = _tables(workload), None
        if workload.recorded:
            folder = Path(tempfile.mkdtemp(prefix="recordings-", dir=rig.scratch))
            tables += f'[recording]\nfolder = "{folder}"\nmax_mib = 256\n'
        # A device keeps the default, and so pays for following the host's policy.
        path = "auto" if workload.on_device and self.name == KERNEL else None
        return replace(self.start_with(stack, rig, tables, path=path), recordings=folder)

    def configure(self, rig: Rig, tables: str, path: str | None = None) -> Path:
        config = f'[http]\nlisten = "{HTTP}"\n[receive]\ninterface = "{IN}"\npath = "{path or self._path}"\n{tables}'
        return rig.write("mbsrelay.toml", config)

    def start_with(
        self, stack: ExitStack, rig: Rig, tables: str, ready_at: str = "/readyz", path: str | None = None
    ) -> Running:
        stack.callback(rig.remove_tc_filters)
        process = stack.enter_context(rig.start([self._binary, "run", "--config", self.configure(rig, tables, path)]))

        def ready() -> bool:
            process.check_alive()
            return _get(rig, ready_at) is not None

        if not wait_until(ready, 60, 0.01):
            raise Failure(f"{ready_at} did not answer 200 within 60 s")
        return Running(process)
