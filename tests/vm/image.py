"""Builds the guest's disk once for each Debian release, and packs the checkout for it."""

import hashlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from apnactl.errors import UserError

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".venv/debian"

_PACKAGES = (
    "systemd-sysv,udev,dbus,netbase,linux-image-amd64,zstd,"
    "curl,ethtool,iproute2,nftables,python3-bpfcc"
)
_PYTHON = f"python3.{sys.version_info.minor}"
_SHELL_UNIT = """\
[Unit]
Requires=dev-virtio\\x2dports-shell.device
After=dev-virtio\\x2dports-shell.device

[Service]
ExecStart=/usr/bin/python3 -IS /opt/shell.py /dev/virtio-ports/shell
"""
_CONFIGURE = """
echo router > /etc/hostname
echo '127.0.0.1 localhost router' > /etc/hosts
echo 'nameserver 127.0.0.1' > /etc/resolv.conf
systemctl add-wants multi-user.target shell.service
systemctl mask serial-getty@ttyS0 apt-daily.timer apt-daily-upgrade.timer
rm /var/cache/apt/archives/*.deb
python3 -m venv --without-pip /opt/apnactl
echo /opt/apnactl/src > /opt/apnactl/lib/{python}/site-packages/apnactl.pth
printf '#!/opt/apnactl/bin/python\\nfrom apnactl.cli.main import main\\nmain()\\n' > {command}
chmod +x {command}
"""


def built(release):
    """Returns a directory with `vmlinuz`, `initrd.img` and `disk`."""
    shell = Path(__file__).with_name("shell.py").read_text()
    inputs = _PACKAGES, _SHELL_UNIT, _CONFIGURE, shell, (ROOT / "requirements.lock").read_text()
    wanted = hashlib.sha256(repr(inputs).encode()).hexdigest()
    image = CACHE / f"vm-{release}"
    stamp, tree = image / "stamp", image / "tree"
    if stamp.exists() and stamp.read_text() == wanted:
        return image
    print(f"Building an image of Debian {release} in {image}", flush=True)
    shutil.rmtree(image, ignore_errors=True)
    image.mkdir(parents=True)
    _bootstrap(release, tree)
    if not (tree / "usr/bin" / _PYTHON).exists():
        cause = f"Debian {release} has no {_PYTHON}, which the libraries in .venv are built for"
        raise UserError(cause, "Choose this machine's own release")
    (tree / "opt/shell.py").write_text(shell)
    (tree / "etc/systemd/system/shell.service").write_text(_SHELL_UNIT)
    script = _CONFIGURE.format(python=_PYTHON, command="/usr/local/bin/apnactl")
    subprocess.run(["chroot", tree, "sh", "-ec", script], check=True)
    _copy_libraries(tree / "opt/apnactl/lib" / _PYTHON / "site-packages")
    for name in ("vmlinuz", "initrd.img"):
        shutil.copy(tree / name, image)
    subprocess.run(["mke2fs", "-qt", "ext4", "-d", tree, image / "disk", "3G"], check=True)
    shutil.rmtree(tree)
    stamp.write_text(wanted)
    return image


def _bootstrap(release, tree):
    question = ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"]
    mirrors = subprocess.check_output(["apt-get", *question], text=True).split()
    if not mirrors:
        raise UserError("apt knows no mirror of Debian", "Run `apt-get update`")
    unpacked = CACHE / "debootstrap/usr"
    options = ["--variant=minbase", f"--include={_PACKAGES}", release, tree, mirrors[0]]
    with (log := tree.with_name("debootstrap.log")).open("w") as output:
        done = subprocess.run(
            ["unshare", "--mount", "nice", unpacked / "sbin/debootstrap", *options],
            env=os.environ | {"DEBOOTSTRAP_DIR": str(unpacked / "share/debootstrap")},
            stdout=output,
            stderr=output,
        )
    if done.returncode:
        raise UserError(f"cannot install Debian {release}", f"See {log}")


def _copy_libraries(target):
    """Gives the guest the locked versions of what apnactl imports."""
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    while wanted:
        requirement = Requirement(wanted.pop())
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        library = metadata.distribution(requirement.name)
        wanted += library.requires or []
        for file in library.files:
            if ".." not in file.parts and file.locate().exists():
                (target / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file.locate(), target / file)


def checkout(root=ROOT):
    """Returns an archive of the product, with the bytecode that a unit could not write."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", root / "apnactl"], check=True)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name in ("apnactl", "deploy", "policies", "xdp"):
            archive.add(root / name, name)
        for file in metadata.files("apnactl"):
            if file.name == "METADATA":  # for `--version`
                archive.add(file.locate(), str(file))
    return packed.getvalue()
