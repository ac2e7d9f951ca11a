# shellcheck shell=bash
# Functions that the other scripts share. Sourcing this file changes to the top of the repository.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

# Debian packages. PACKAGE:COMMAND means that the package is not needed if the command exists.
BUILD_PACKAGES=(
    clang:"${CLANG:-clang}" gcc:cc make:make pkg-config:pkg-config
    libc6-dev libelf-dev linux-libc-dev zlib1g-dev
)

say() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
}

fail() {
    say "$@"
    exit 1
}

# libbpf's Makefile cannot build in a folder whose path has a space.
if [[ $PWD == *[[:space:]]* && ! -v CARGO_TARGET_DIR ]]; then
    export CARGO_TARGET_DIR=${XDG_CACHE_HOME:-$HOME/.cache}/floodwall/target
    say "building in $CARGO_TARGET_DIR, as libbpf cannot be built under a path with a space"
fi

has() {
    command -v "$1" >/dev/null
}

can_be_root() {
    ((EUID == 0)) || { has sudo && sudo true; }
}

# Runs apt-get as root without prompts. It removes no package and restarts no service.
apt_get() {
    scripts/as-root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get -q -y -o DPkg::Lock::Timeout=120 -o APT::Install-Recommends=false \
        -o APT::Get::Remove=false "$@" >&2
}

update_lists() {
    apt_get update || say "apt-get update failed: trying with the lists as they are"
}

# Installs whichever of BUILD_PACKAGES and the given packages are missing.
need_packages() {
    has cargo || fail "there is no cargo: install Rust from https://rustup.rs, and run this without sudo"
    local entry missing=()
    for entry in "${BUILD_PACKAGES[@]}" "$@"; do
        if [[ $entry == *:* ]]; then
            has "${entry#*:}" || missing+=("${entry%%:*}")
        elif has dpkg-query; then
            [[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$entry" 2>/dev/null) == *ii* ]] ||
                missing+=("$entry")
        fi
    done
    ((${#missing[@]})) || return 0
    has apt-get || fail "there is no apt-get: install what Debian calls ${missing[*]}, and try again"
    can_be_root || fail "there is no way to root: have root run 'apt-get install ${missing[*]}', and try again"
    say "installing ${missing[*]}"
    update_lists
    apt_get install "${missing[@]}"
}

# Usage: cargo_running_as_root CONSEQUENCE COMMAND ARGUMENT... Builds as the caller and runs the
# result as root. Without root access, prints CONSEQUENCE and runs the result as the caller.
cargo_running_as_root() {
    local consequence=$1 command=$2 runner=()
    shift 2
    if ((EUID != 0)); then
        say "building as $(id -un); only the built programs run as root, through sudo"
        if can_be_root; then
            runner=(--config "target.'cfg(all())'.runner = 'scripts/as-root'")
        else
            say "sudo is missing or refused, so $consequence"
        fi
    fi
    exec cargo "$command" "${runner[@]}" "$@"
}
