#!/usr/bin/env bash
# Run the C code, and FFCx's kernels, under AddressSanitizer and UBSan on 2 ranks. It needs GCC.
#
#     python3 scripts/environment.py --extra test bash scripts/check_sanitizers.sh
set -euo pipefail
cd "$(dirname "$0")/.."
HDG_OCP_CACHE=$(mktemp -d)
trap 'rm -rf "$HDG_OCP_CACHE"' EXIT
export HDG_OCP_CACHE HDG_OCP_CFLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all"
# Python frees little at its exit, so leaks are left to check_leaks.py.
export ASAN_OPTIONS=detect_leaks=0
libraries=$(for name in asan ubsan stdc++; do gcc -print-file-name=lib$name.so; done | xargs)

timeout 1800 mpirun -n 2 env LD_PRELOAD="$libraries" python -m pytest -q -x -s -p no:cacheprovider \
  tests/condensation/test_cells.py "$@"
