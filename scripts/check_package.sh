#!/usr/bin/env bash
# Install the package on the wheels in new environments, away from the checkout, and use it there.
#
#     bash scripts/check_package.sh [wheel] [sdist] [git]
#
# It needs Python 3.12 or later on Linux x86-64. `git` installs the last commit.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
python=$(cd "$root/scripts" && python3 -c "import environment as e; print(e.python_for_wheels())")
cd "$work"

mkdir source
(cd "$root" && git ls-files -z | xargs -0 cp --parents -t "$work/source")
"$python" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist source > build.log 2>&1 || { cat build.log; exit 1; }

[ $# -gt 0 ] || set -- wheel sdist git
for route in "$@"; do
  case $route in
    wheel) source=file://$(echo "$work"/dist/*.whl) ;;
    sdist) source=file://$(echo "$work"/dist/*.tar.gz) ;;
    git) source=git+file://localhost$root ;; # Older pips refuse a URL without a host.
    *) echo "Unknown route $route: take wheel, sdist or git." >&2; exit 2 ;;
  esac
  echo "Installing by the $route route."
  "$python" -m venv "$route"
  (
    cd "$route"
    export PATH=$PWD/bin:$PATH
    pip install --quiet --constraint "$root/constraints.txt" "hdg-ocp[wheels] @ $source"
    # Every file of the package must be shipped, its C sources too.
    (cd lib/python*/site-packages && git -C "$root" ls-files -z hdg_ocp | xargs -0 ls > /dev/null)
    hdg-ocp init case.toml
    timeout 300 mpirun -n 2 hdg-ocp solve case.toml
    timeout 300 hdg-ocp verify
    timeout 900 mpirun -n 4 python "$work/source/demos/cube3d.py"
  )
  rm -rf "$route"
  echo "The $route route works."
done
