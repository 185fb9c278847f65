"""A secret that is damaged, or is given in the wrong place, is not repeated in the error."""

import pytest

from apnactl.cli.invitations import credentials
from apnactl.control.keys import root_key
from apnactl.control.rs.radius import password_check
from apnactl.dns.records import read_key
from apnactl.errors import UserError
from apnactl.host.config import HostConfig
from apnactl.isp import config as as_config
from apnactl.isp import state
from apnactl.runtime import config
from apnactl.wire.invitation import Invitation
from tests.admin.conftest import CONFIG

SHORT, LONG = "hunter2", "c2VjcmV0IG9mIHRoaXJ0eS10d28gYnl0ZXMsIHJlYWw="
INVITATION = Invitation(1, 9, bytes(range(32)), b"eighteen secret b.").to_text()
PUBLIC = Invitation(1, 9, bytes(range(32)), bytes(18)).to_text()
RADIUS = 'radius.servers = ["127.0.0.1:9"]\nradius.secret_file = '
ETCD = 'etcd = {{ endpoints = ["{}"], ca_file = "as.toml", cert_file = "x", key_file = "{}" }}'


def assert_discreet(attempt, cause):
    with pytest.raises(UserError, match=cause) as raised:
        attempt()
    pieces = SHORT, "1234567", LONG[4:14], INVITATION[-20:-10]
    assert [it for it in pieces if it.lower() in str(raised.value).lower()] == []


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (f'radius.secret = "{SHORT}"', "line 8: unknown key 'radius.secret'"),
        (f"radius.secret = {SHORT}", "not valid TOML"),
        (f'radius = "{SHORT}"', "radius: Expected `object`"),
        (f'{RADIUS}"{SHORT}"', "`radius.secret_file` names no file"),
        (f'{RADIUS}"{LONG * 9}"', "`radius.secret_file` names no file"),
        (f"{RADIUS}1234567", "radius.secret_file: Expected a quoted string"),
        (f'{RADIUS}"secret"', "secret has 2 lines of text"),
        (f'radius.servers = ["{SHORT}@192.0.2.1:1812"]', "radius.servers: Only decimal digits"),
        (f'radius.servers = ["192.0.2.1:1812 it\'s {SHORT}"]', 'such as "127.0.0.1:9754"'),
        (f'radius.servers = [{{ secret = "{SHORT}" }}]', "Expected a quoted string"),
        (ETCD.format(f"https://root:{SHORT}@127.0.0.1:9", "x"), "is not an endpoint"),
        (ETCD.format("https://127.0.0.1:9", LONG), "`etcd.key_file` names no file"),
        (f'icmp = "{INVITATION}"', "icmp cannot be '...'"),
        (f'dns.addresses = "{LONG}"', "dns.addresses: Expected 4 octets"),
    ],
    ids=lambda it: it[:40],
)
def test_in_the_configuration_of_an_as(tmp_path, lines, cause):
    def start():
        settings = as_config.load(tmp_path / "as.toml")
        password_check(settings.radius.servers, settings.radius.secret_file, settings.aid)
        state.etcd_engine(settings.etcd, None)

    (tmp_path / "as.toml").write_text(CONFIG + lines)
    (tmp_path / "secret").touch(0o600)
    (tmp_path / "secret").write_text(f"# For the first server\n{SHORT}\n")
    assert_discreet(start, cause)


def test_in_place_of_a_zone_s_key_file(tmp_path):
    text = f'dns.zones = [{{ name = "test", key_file = "hmac-sha256:lab:{LONG}" }}]'
    (zone,) = config.parse(text, tmp_path / "host.toml", HostConfig).dns.zones
    assert_discreet(lambda: read_key(zone.key_file), "`key_file` names no file")


def test_a_secret_is_refused_once_anyone_may_read_it(tmp_path):
    (path := tmp_path / "zone.key").write_text(f"hmac-sha256:lab:{LONG}")
    path.chmod(0o640)
    assert str(read_key(path).name) == "lab."
    path.chmod(0o644)
    assert_discreet(lambda: read_key(path), "anyone may read it")


@pytest.mark.parametrize("content", [f'{{"key": "{LONG[:-4]}"}}', f'{{"key": {LONG}}}', LONG])
def test_in_a_damaged_key_file(tmp_path, content):
    (path := tmp_path / "root.key").write_text(content)
    assert_discreet(lambda: root_key.read(path), "is damaged")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((INVITATION[:-1], None, None), "cut short"),
        ((f"{INVITATION.upper()}.", None, None), "stray character"),
        ((f"Your invitation is {INVITATION}.", None, None), "begins with apna1-"),
        ((INVITATION[1:], None, None), "names no file, and is not a text that begins with apna1-"),
        ((PUBLIC, "dora", SHORT), "--password-file names no file"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_in_the_arguments_of_a_join(arguments, cause):
    assert_discreet(lambda: credentials(*arguments), cause)
