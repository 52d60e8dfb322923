# shellcheck shell=bash
# Functions that install what is missing, for the other scripts to source.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/percore
venv=$cache/venv
export PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONDONTWRITEBYTECODE=1 CARGO_NET_RETRY=${CARGO_NET_RETRY:-8}

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# retry COMMAND...: for what downloads.
retry() {
    local pause_s
    for pause_s in 2 10 30; do
        "$@" && return
        echo "Trying again in $pause_s s: $*" >&2
        sleep "$pause_s"
    done
    "$@"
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

# One source that cannot be reached fails the update, though the others may have all that is needed.
update_package_lists() {
    as_root apt-get update -qq -o Acquire::Retries=3 >&2 || true
}

try_packages() {
    update_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o Acquire::Retries=3 -o DPkg::Lock::Timeout=300 "$@" >&2
}

# install_packages PACKAGE...: by their names in Debian and Ubuntu.
install_packages() {
    command -v apt-get >/dev/null || fail "install your system's equivalents of these Debian packages: $*"
    echo "Installing $*" >&2
    as_root true || fail "root is needed to install: $*"
    retry try_packages "$@" || fail "could not install: $*"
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

# need_unpacked COMMAND=PACKAGE...: puts each command in PATH without installing its package, which has a service.
need_unpacked() {
    local pair scratch folder=$cache/unpacked
    PATH=$folder/usr/bin:$PATH
    for pair in "$@"; do
        [[ ! -x $folder/usr/bin/${pair%%=*} ]] || continue
        mkdir -p "$folder"
        scratch=$(mktemp -d)
        # Only root can renew the lists, and those at hand may do.
        if ! (cd "$scratch" && apt-get download -qq "${pair#*=}" 2>/dev/null); then
            update_package_lists
            (cd "$scratch" && retry apt-get download -qq "${pair#*=}") || fail "could not download ${pair#*=}"
        fi
        dpkg-deb --extract "$scratch"/*.deb "$folder"
        rm -r "$scratch"
    done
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
    need_packages cc=build-essential pkg-config=pkg-config hwloc.pc=libhwloc-dev libudev.pc=libudev-dev \
        openssl.pc=libssl-dev
}

# Exports PERCORE, the binary that it names already, or else a debug build. Call it in the project's root.
need_percore() {
    if [[ -z ${PERCORE:-} ]]; then
        need_toolchain
        # Cargo builds the binary for any test, and this way with the features that the other tests built it with.
        cargo test --workspace --locked --no-run --test layers
        PERCORE=${CARGO_TARGET_DIR:-target}/debug/percore
    fi
    export PERCORE
}

# Builds the server and the tests outside it, as $programs/KIND/NAME, and exports PERCORE unless that names a binary
# already. There they run without cargo and its lock, and no other build replaces them. Call it in the project's root.
need_programs() {
    local artifacts kind name file
    programs=$(realpath -m "${CARGO_TARGET_DIR:-target}/programs")
    export PERCORE=${PERCORE:-$programs/bin/percore}
    [[ -z ${PERCORE_IS_BUILT:-} ]] || return 0
    need_toolchain
    # The tests keep the server busy for minutes, which pays for a light optimisation. The assertions stay on, and the
    # dependencies are those of any `cargo test --workspace`.
    artifacts=$(cargo test --workspace --locked --no-run --test '*' --examples \
        --config profile.dev.package.percore-server.opt-level=1 --message-format json-render-diagnostics)
    rm -rf "$programs"
    sed -nE 's/.*"kind":\["([a-z]+)"\].*"name":"([^"]+)".*"executable":"([^"]+)".*/\1 \2 \3/p' <<<"$artifacts" |
        while read -r kind name file; do
            install -D "$file" "$programs/$kind/$name"
        done
}

# A virtual environment at $venv, which keeps Python packages out of the system.
need_python() {
    if ! "$venv/bin/pip" --version &>/dev/null; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3 python3-venv
        python3 -m venv --clear "$venv"
    fi
}

# The pinned Python packages of tests/apps, which include the linters. Call it in the project's root.
need_python_packages() {
    if ! cmp --silent tests/apps/requirements.txt "$venv/installed.txt" || [[ ! -x $venv/bin/python ]]; then
        need_python
        retry "$venv/bin/pip" install --quiet --requirement tests/apps/requirements.txt
        cp tests/apps/requirements.txt "$venv/installed.txt"
    fi
}

# The pinned npm packages of tests/apps, in $NODE_PATH. Call it in the project's root.
need_node_packages() {
    local folder
    need_packages node=nodejs npm=npm
    folder=$cache/node-$(cksum <tests/apps/node/package-lock.json | cut -d' ' -f1)
    if [[ ! -e $folder/installed ]]; then
        install -D -m 644 -t "$folder" tests/apps/node/package{,-lock}.json
        retry npm ci --prefix "$folder" --include dev --ignore-scripts --no-audit --no-fund --loglevel error
        touch "$folder/installed"
    fi
    export NODE_PATH=$folder/node_modules
}
