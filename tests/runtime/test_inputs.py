"""Files of secrets and settings, as people save them."""

import base64
import os

import pytest

from apnactl.cli.invitations import credentials
from apnactl.control.keys import root_key
from apnactl.control.rs.radius import password_check
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.runtime import config, inputs
from apnactl.wire.invitation import Invitation
from tests.admin.conftest import CONFIG

PUBLIC = Invitation(1, 9, bytes(32), bytes(18)).to_text()


def secrets_in(path):
    """As a password and as the RADIUS secret."""
    text = f'{CONFIG}radius = {{ servers = ["127.0.0.1:9"], secret_file = "{path}" }}'
    settings = config.parse(text, path, as_config.AsConfig)
    password = credentials(PUBLIC, "dora", str(path))[1].removeprefix(b"dora\0")
    return password, password_check(
        settings.radius.servers, settings.radius.secret_file, settings.aid
    ).__self__._secret


@pytest.fixture(autouse=True)
def _private_files():
    before = os.umask(0o077)
    yield
    os.umask(before)


def test_a_secret_that_anyone_may_read_is_refused_with_the_command_to_run(tmp_path):
    (path := tmp_path / "my secret").write_text("hunter2")
    path.chmod(0o644)
    with pytest.raises(UserError, match=f"Run `chmod o-r '{path}'`"):
        secrets_in(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", ["{}", "\r\n \r\n{}\r\n  \r\n", "{}\r\x1a"])
def test_a_secret_or_a_key_reads_the_same_however_it_was_saved(tmp_path, encoding, layout):
    (path := tmp_path / "file").write_bytes(layout.format("pass wörd").encode(encoding))
    assert secrets_in(path) == ("pass wörd".encode(),) * 2
    key = f'{{"key": "{base64.b64encode(bytes(range(32))).decode()}"}}'
    path.write_bytes(layout.format(key).encode(encoding))
    assert root_key.read(path).secret == bytes(range(32))


def test_a_space_at_the_end_of_a_secret_is_kept_and_pointed_out(tmp_path, capsys, caplog):
    (path := tmp_path / "file").write_text("hunter2 \n")
    assert secrets_in(path) == (b"hunter2 ",) * 2
    for said in (capsys.readouterr().err, caplog.text):
        assert ("ends with a space" in said, "hunter2" in said) == (True, False)


@pytest.mark.parametrize(
    ("line", "name"), [("a =\xa01", "no-break space"), ("a = “b”", "left double quotation mark")]
)
def test_a_character_that_only_looks_right_is_named(line, name):
    with pytest.raises(UserError, match=f"line 2, column .*Replace the {name} there"):
        config.untyped(f"# Zürich\n{line}\n", "file")


def test_a_named_pipe_is_read_if_it_has_a_writer(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with path.open("r+b", buffering=0) as writer:
        writer.write(b"text")
        file = inputs.opened(path)
    with file:
        assert file.read() == b"text"
