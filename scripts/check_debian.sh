#!/usr/bin/env bash
# Run `make demo` and `make test` on Debian 13's own DOLFINx 0.9, PETSc 3.22 and Open MPI.
#
#     sudo bash scripts/check_debian.sh FOLDER [MAKE ARGUMENTS]
#
# FOLDER takes the Debian tree (3 GB), and is used again by later runs.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/scripts/debian_tree.sh"
tree=${1:?Give a folder for the Debian tree.}
shift
[ $# -gt 0 ] || set -- demo test

make_tree "$tree" python3-dolfinx-real python3-dolfinx python3-venv python3-dev gcc make openmpi-bin
mkdir -p "$tree/hdg-ocp"
find "$tree/hdg-ocp" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
(cd "$root" && git ls-files -z | xargs -0 cp --parents -t "$tree/hdg-ocp")
in_tree "$tree" timeout 3600 make -C /hdg-ocp "$@"
