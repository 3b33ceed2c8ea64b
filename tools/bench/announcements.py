"""The SIP MESSAGEs that announce a bearer and cancel it (TS 24.379 14)."""

from packets import Endpoint
from rig import SENDER

SERVER, USER = "sip:mbms@example.org", "sip:unit@example.org"
BOUNDARY = "part"


def _usage_info(bearer: str, details: str) -> tuple[str, str]:
    announcement = f"<announcement><TMGI>{bearer}</TMGI>{details}</announcement><version>1</version>"
    xml = f'<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">{announcement}</mcptt-mbms-usage-info>'
    return "application/vnd.3gpp.mcptt-mbms-usage-info+xml", xml


def _message(name: str, *parts: tuple[str, str]) -> str:
    body = "".join(f"--{BOUNDARY}\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in parts)
    body += f"--{BOUNDARY}--\r\n"
    head = (
        f"MESSAGE {USER} SIP/2.0",
        f"Via: SIP/2.0/TCP {SENDER}:5060;branch=z9hG4bK{name}",
        f"From: <{SERVER}>;tag={name}",
        f"To: <{USER}>",
        f"Call-ID: {name}@example.org",
        "CSeq: 1 MESSAGE",
        "P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt",
        f"P-Asserted-Identity: <{SERVER}>",
        f"Content-Type: multipart/mixed;boundary={BOUNDARY}",
        f"Content-Length: {len(body)}",
    )
    return "\r\n".join((*head, "", body))


def announcement(bearer: str, general_purpose: Endpoint) -> str:
    sdp = (
        *("v=0", f"o=- 1 1 IN IP4 {SENDER}", "s=-", "t=0 0"),
        *("m=audio 9 RTP/AVP 96", "c=IN IP4 0.0.0.0", "a=rtpmap:96 AMR-WB/16000"),
        *(f"m=application {general_purpose.port} udp MCPTT", f"c=IN IP4 {general_purpose.address}/1", ""),
    )
    areas = "<mbms-service-areas><mbms-service-area-id>0101</mbms-service-area-id></mbms-service-areas>"
    usage = _usage_info(bearer, f"<QCI>65</QCI>{areas}<GPMS>2</GPMS>")
    return _message("announce", ("application/sdp", "\r\n".join(sdp)), usage)


def cancellation(bearer: str) -> str:
    return _message("cancel", _usage_info(bearer, ""))
