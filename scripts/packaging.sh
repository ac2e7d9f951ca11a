# shellcheck shell=bash
# Shared by `deb`, `static` and `check-install`. Each takes `--dev` for a quick, test-only build.

# shellcheck source=scripts/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

# shellcheck disable=SC2034 # The scripts use them.
case $* in
"") profile=release profile_folder=release ;;
--dev) profile=dev profile_folder=debug ;;
*) fail "usage: $0 [--dev]" ;;
esac
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR
