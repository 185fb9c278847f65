"""How to reach etcd."""

import re
from pathlib import Path

from apnactl.runtime.config import Section

_ENDPOINT = re.compile(r"https://([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\]):([0-9]{1,5})/?")


class EtcdSettings(Section, frozen=True, kw_only=True):
    endpoints: list[str]
    ca_file: Path
    cert_file: Path
    key_file: Path
    prefix: str = "/apna/"

    def __post_init__(self) -> None:
        if not self.endpoints:
            raise ValueError("`endpoints` names no member of etcd")
        for url in self.endpoints:
            match = _ENDPOINT.fullmatch(url)
            if not (match and 0 < int(match[2]) < 65536):
                raise ValueError(f'{url!r} is not an endpoint, such as "https://192.0.2.1:2379"')
        if not re.fullmatch(r"[!-~]{0,63}/", self.prefix):
            raise ValueError(f'{self.prefix!r} is not a short prefix that ends in "/", as "/apna/"')
