# Sourced by scripts/kernels and scripts/vm, in the checkout's root. It unpacks Debian's packages
# into .venv, and installs none.

fail() { echo "error: $*" >&2; exit 1; }

grep -qsx VERSION_CODENAME=bookworm /etc/os-release && [ "$(uname -m)" = x86_64 ] ||
    fail "this needs Debian 12 on x86-64, whose packages it runs"

# Unpacks the packages into one directory, which is named after the first.
unpack() {
    local tree=.venv/debian/$1
    [ ! -e "$tree/unpacked" ] || return 0
    echo "Unpacking $1 into .venv" >&2
    mkdir -p "$tree"
    (cd "$tree" && apt-get download -qq -o APT::Sandbox::User=root "$@") ||
        fail "cannot download $1: run apt-get update, then try again"
    find "$tree" -maxdepth 1 -name '*.deb' -exec dpkg-deb --extract {} "$tree" ';' -delete
    touch "$tree/unpacked"
}

# Leaves a command at $qemu, which starts a machine without devices at a low priority.
qemu=$PWD/.venv/debian/qemu-system-x86/run
unpack_qemu() {
    local tree=${qemu%/*} accelerator=(-accel tcg)
    unpack qemu-system-x86 qemu-system-common qemu-system-data seabios $(
        apt-get install --simulate --no-install-recommends qemu-system-x86 |
            awk '/^Inst lib/ { print $2 }'
    )
    # /dev/kvm can exist without the processor's support, and then a guest hangs on it.
    if [ -w /dev/kvm ] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
        accelerator=(-accel kvm "${accelerator[@]}")
    fi
    cat >"$qemu" <<RUN
#!/bin/sh
tree=${tree@Q}
export LD_LIBRARY_PATH="\$tree/usr/lib/x86_64-linux-gnu:\$tree/lib/x86_64-linux-gnu"
export QEMU_MODULE_DIR="\$tree/usr/lib/x86_64-linux-gnu/qemu"
exec nice "\$tree/usr/bin/qemu-system-x86_64" -L "\$tree/usr/share/qemu" -L "\$tree/usr/share/seabios" \\
    ${accelerator[*]} -nodefaults -no-user-config -no-reboot -display none -nic none "\$@"
RUN
    chmod +x "$qemu"
}
