# shellcheck shell=bash
# Set-up shared by bin/dirprio, bin/test and .ci/run, which set $root to the checkout and source this file.
# All that it prints goes to standard error, so that a command's own output stays fit for scripts.

venv=${root:?}/.venv
python=$venv/bin/python
lowest=$venv/lowest

# Whether this machine has what a Debian package provides.
provided() {
    case $1 in
    fuse3) command -v fusermount3 ;;
    libfuse2) [[ $(PATH=$PATH:/sbin ldconfig -p) == *libfuse.so.2* ]] ;;
    libc6-dev) [[ -e /usr/include/stdio.h ]] ;;
    python3-venv) base_python ;;
    acl) command -v setfacl ;;
    openssh-sftp-server) [[ -x /usr/lib/openssh/sftp-server ]] ;;
    e2fsprogs) PATH=$PATH:/sbin command -v mkfs.ext4 ;;
    exfat-fuse) PATH=$PATH:/sbin command -v mount.exfat-fuse ;;
    exfatprogs) PATH=$PATH:/sbin command -v mkfs.exfat ;;
    qemu-system-x86) command -v qemu-system-x86_64 ;;
    util-linux-extra) command -v fincore ;;
    *) command -v "$1" ;;
    esac >/dev/null 2>&1
}

# Prints a Python that is new enough and can make a virtual environment.
base_python() {
    local candidate
    for candidate in python3 python3.{14,13,12,11}; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Prints the name of a package in this release of Debian or Ubuntu.
package_name() {
    if [[ $1 == libfuse2 && -n $(apt-cache search --names-only '^libfuse2t64$' 2>/dev/null) ]]; then
        echo libfuse2t64
    else
        echo "$1"
    fi
}

# Installs the missing packages as root. Otherwise prints the command that would, and fails.
need_packages() {
    local package missing=() names=()
    for package in "$@"; do
        provided "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "dirprio: install this system's equivalent of these Debian packages: ${missing[*]}"
        return 1
    fi
    if ((EUID == 0)); then
        echo "dirprio: installing ${missing[*]}"
        apt-get update -qq || echo "dirprio: going on with the package lists at hand"
    fi
    for package in "${missing[@]}"; do
        names+=("$(package_name "$package")")
    done
    if ((EUID != 0)); then
        echo "dirprio: packages are missing; run: sudo apt-get install ${names[*]}"
        return 1
    fi
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=120 "${names[@]}" </dev/null >/dev/null
} >&2

# The stamp records where the checkout was and what it required, so a move or a new dependency installs again.
is_installed() {
    [[ -x $python && -f $venv/installed-$1 && $(<"$venv/installed-$1") == "$root $(<"$root/setup.cfg")" ]]
}

# Makes .venv if need be and installs the checkout into it: `run` for the command, `dev` for the tests too.
need_environment() {
    is_installed "$1" || is_installed dev || install_environment "$1"
}

# Makes the environment $lowest, which has each library at the lowest version that setup.cfg allows.
need_lowest_environment() (
    exec 9<"$root/bin/setup.sh"
    flock 9
    mapfile -t pins < <(sed -nE '/^install_requires/,/^$/ s/^ +([^ ,]+)>=([^ ,]+).*/\1==\2/p' "$root/setup.cfg")
    [[ -f $lowest/installed && $(<"$lowest/installed") == "$root ${pins[*]}" ]] && return
    echo "dirprio: making $lowest, with ${pins[*]}"
    "$python" -m venv --clear --without-pip "$lowest"
    "$python" -m pip --python "$lowest/bin/python" install --quiet --disable-pip-version-check --no-compile \
        "${pins[@]}" pytest pytest-timeout </dev/null
    echo "$root ${pins[*]}" >"$lowest/installed"
) >&2

install_environment() (
    exec 9<"$root/bin/setup.sh"
    flock 9 # two first runs at once would spoil each other
    is_installed "$1" && return
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        need_packages python3-venv
        if ! base=$(base_python); then
            echo "dirprio: needs Python 3.11 or later with venv; run: sudo apt-get install python3.11-venv"
            return 1
        fi
        echo "dirprio: making $venv"
        "$base" -m venv --clear "$venv"
    fi
    echo "dirprio: installing Python packages (first use only)"
    target=$root
    [[ $1 == dev ]] && target+="[dev]"
    "$python" -m pip install --quiet --disable-pip-version-check --editable "$target" \
        --config-settings editable_mode=compat </dev/null
    "$python" -m compileall -q "$root/dirprio" # as pip does for a wheel; Python may be told not to
    echo "$root $(<"$root/setup.cfg")" >"$venv/installed-$1"
) >&2
