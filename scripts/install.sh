# shellcheck shell=bash
# Functions that install what is missing, for the other scripts to source.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/percore
venv=$cache/venv
export PIP_DISABLE_PIP_VERSION_CHECK=1

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "run this as root, then try again: $*"
    fi
}

# install_packages PACKAGE...: by their names in Debian and Ubuntu.
install_packages() {
    command -v apt-get >/dev/null || fail "install your system's equivalents of these Debian packages: $*"
    echo "Installing $*" >&2
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "$@" >&2
}

# need_packages PROOF=PACKAGE...: installs each package whose proof is missing. A proof is a command,
# or NAME.pc for a library that pkg-config knows.
need_packages() {
    local pair proof missing=()
    for pair in "$@"; do
        proof=${pair%%=*}
        case $proof in
            *.pc) pkg-config --exists "${proof%.pc}" 2>/dev/null ;;
            *) command -v "$proof" >/dev/null ;;
        esac || missing+=("${pair#*=}")
    done
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

# What `cargo build` needs. Call it in the project's root.
need_toolchain() {
    local wanted found
    command -v cargo >/dev/null || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    command -v cargo >/dev/null || fail "Rust $wanted or later is needed: see https://rustup.rs"
    found=$(rustc --version | cut -d' ' -f2)
    printf '%s\n' "$wanted" "$found" | sort --version-sort --check=quiet ||
        fail "Rust $wanted or later is needed, and this is $found: run 'rustup update'"
    need_packages cc=build-essential pkg-config=pkg-config hwloc.pc=libhwloc-dev libudev.pc=libudev-dev
}

# A virtual environment at $venv, which keeps Python packages out of the system.
need_python() {
    if ! "$venv/bin/pip" --version &>/dev/null; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3 python3-venv
        python3 -m venv --clear "$venv"
    fi
}
