#!/usr/bin/env bash
# Run the C code, and the generated kernels, under AddressSanitizer and UBSan on 2 ranks. It needs GCC.
#
#     python3 scripts/environment.py --extra test bash scripts/check_sanitizers.sh
set -euo pipefail
cd "$(dirname "$0")/.."
HDG_OCP_CACHE=$(mktemp -d)
trap 'rm -rf "$HDG_OCP_CACHE"' EXIT
export HDG_OCP_CACHE HDG_OCP_CFLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all"
# Python frees little at its exit, so leaks are left to check_leaks.py.
export ASAN_OPTIONS=detect_leaks=0:suppressions=$HDG_OCP_CACHE/suppressions
# MPICH 5 reads past the end of its own buffer as it starts.
echo interceptor_via_fun:MPIDI_UCX_comm_addr_exchange > "$HDG_OCP_CACHE/suppressions"
libraries=$(for name in asan ubsan stdc++; do gcc -print-file-name=lib$name.so; done | xargs)

check() {
  timeout 1800 mpirun -n 2 env LD_PRELOAD="$libraries" \
    python -m pytest -q -x -s -p no:cacheprovider "$@"
}

check tests/condensation tests/linalg/test_traces.py "$@"
check tests/linalg/test_iterations.py -k "strong_cycles or (hard_materials and 3-8) or 2-48-rotating"
# The vectors are half as wide on processors without AVX-512.
if grep -qs avx512f /proc/cpuinfo; then
  HDG_OCP_CFLAGS="$HDG_OCP_CFLAGS -mno-avx512f" check tests/condensation/test_{reuse,elements}.py
fi
