"""The service file's [[source]] tables."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from linecal.model.tomlfile import Table

LOOPBACK = "127.0.0.1"
_USUAL_PORTS = {"tcp": 4712, "tls": 4712, "udp": 4713}
_LISTEN = "-listen"


@dataclass(frozen=True)
class Endpoint:
    protocol: str
    """`tcp`, `tls` or `udp`."""
    listens: bool
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Endpoint":
        """The URL itself stays out of every message, in case it holds a password."""
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
            (host or "").encode("idna")
        except ValueError:
            raise ValueError("has no valid host and port; write it like tcp://192.0.2.10:4712") from None
        protocol, listens = parts.scheme.removesuffix(_LISTEN), parts.scheme.endswith(_LISTEN)
        if protocol not in _USUAL_PORTS:
            raise ValueError(
                "must begin with tcp://, tls:// or udp:// to call the device, "
                "or with tcp-listen://, tls-listen:// or udp-listen:// to wait for it"
            )
        if "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError("takes a host and a port and nothing else; the IDCODE is a key of its own")
        if port == 0 or not (host or listens):
            raise ValueError(f"needs a host and a port, like {parts.scheme}://192.0.2.10:4712")
        endpoint = cls(protocol, listens, host or LOOPBACK, port or _USUAL_PORTS[protocol])
        if endpoint.multicast and protocol != "udp":
            raise ValueError("names a multicast group; begin it with udp-listen://")
        return cls(protocol, True, endpoint.host, endpoint.port) if endpoint.multicast else endpoint

    @property
    def multicast(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_multicast
        except ValueError:
            return False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.protocol}{_LISTEN * self.listens}://{host}:{self.port}"


class SourceSettings(Table):
    url: str
    idcode: int | None = Field(None, ge=0, le=65535)
    """Put in commands. Every stream on the link is taken, whatever IDCODE it carries."""
    name: str | None = Field(None, min_length=1, max_length=100)
    data_url: str | None = None
    """Where the data arrive by UDP, while commands go to `url`."""
    config_file: Path | None = None
    config_frame: Literal["auto", "cfg2", "cfg3"] = "auto"
    allow: tuple[str, ...] = ()
    """The addresses or networks that a listener takes data from. Empty: any that can reach it."""
    interface: str = LOOPBACK
    """The address (for IPv6, the name) of the interface on which a multicast group is joined."""
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    timeout_s: float = Field(10, gt=0)
    max_ahead_s: float = Field(86400, gt=0)

    @field_validator("url", "data_url")
    @classmethod
    def _url(cls, url: str | None) -> str | None:
        return url if url is None else str(Endpoint.parse(url))

    @field_validator("name")
    @classmethod
    def _plain(cls, name: str | None) -> str | None:
        if name and ("#" in name or not name.isprintable()):
            raise ValueError("must be one line of text without #, which marks a stream's IDCODE")
        return name

    @field_validator("allow")
    @classmethod
    def _networks(cls, peers: tuple[str, ...]) -> tuple[str, ...]:
        for peer in peers:
            try:
                ipaddress.ip_network(peer, strict=False)
            except ValueError:
                raise ValueError(f"{peer!r} is no address or network; write it like 192.0.2.0/24") from None
        return peers

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        endpoint, data = self.endpoint, self.data_endpoint
        if data and (not data.listens or data.protocol != "udp" or endpoint.listens):
            raise ValueError("data_url must begin with udp-listen://, beside a url that calls the device")
        if self.allow and not (data or endpoint.listens):
            raise ValueError("allow is for a listener; remove it, or use a -listen URL")
        if endpoint.protocol != "tls" and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("ca_file, cert_file and key_file need a url that begins with tls")
        if not self.cert_file and (self.key_file or (endpoint.protocol == "tls" and endpoint.listens)):
            raise ValueError("cert_file is missing; name this machine's certificate")
        return self

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint.parse(self.url)

    @property
    def data_endpoint(self) -> Endpoint | None:
        return Endpoint.parse(self.data_url) if self.data_url else None

    @property
    def label(self) -> str:
        """The source in metrics and logs."""
        if self.name or self.idcode is None or self.endpoint.listens:
            return self.name or self.url
        return f"{self.url}/{self.idcode}"

    def stream(self, idcode: int, peer: str = "") -> str:
        """The name of one of its streams. At a listener, `peer` is the sender's address."""
        return f"{self.label}#{idcode}" + (f"@{peer}" if peer else "")
