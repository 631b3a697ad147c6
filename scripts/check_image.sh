#!/usr/bin/env bash
# Build the Dockerfile with buildah, and run the demo and a case in it, as root and not.
#
#     sudo bash scripts/check_image.sh FOLDER
#
# This is for machines that cannot pull the official base. A stand-in is made in FOLDER (15 GB):
# Debian 13 with the wheels of DOLFINx 0.11. As in the official image, pip installs into
# /dolfinx-env, and DOLFINx lies outside it and is found through PYTHONPATH.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/scripts/debian_tree.sh"
work=$(realpath -m "${1:?Give a folder for the images.}")
mkdir -p "$work"
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah() { timeout 1200 buildah --root "$work/storage" --runroot "$work/run" "$@"; }
trap 'buildah rm --all > /dev/null' EXIT

if ! buildah inspect --type image stand-in &> /dev/null; then
  certificates=/etc/ssl/certs/ca-certificates.crt
  make_tree "$work/tree" python3-venv python3-dev gcc
  in_tree "$work/tree" env PIP_CERT=$certificates bash -ec '
    python3 -m venv /dolfinx-env
    /dolfinx-env/bin/pip install --quiet --no-cache-dir dolfinx-solver-real==0.11.0.post0
    cd /dolfinx-env/lib/python3.13
    mv site-packages stack
    mkdir site-packages
    mv stack/pip* site-packages'
  base=$(buildah from scratch)
  buildah add --quiet "$base" "$work/tree" /
  buildah config --env PATH=/dolfinx-env/bin:/usr/sbin:/usr/bin --env PIP_CERT=$certificates \
    --env PYTHONPATH=/dolfinx-env/lib/python3.13/stack --workingdir /root "$base"
  buildah commit --quiet --rm "$base" stand-in
fi

buildah build --quiet --build-arg BASE=localhost/stand-in --tag hdg-ocp "$root"
read -ra demo <<< "$(buildah inspect --type image \
  --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' hdg-ocp)"

for user in 0 4321; do
  container=$(buildah from hdg-ocp)
  data=$work/data-$user
  rm -rf "$data"
  install -d -o $user -g $user "$data"
  inside() { buildah run --user $user:$user --volume "$data:/data" "$container" -- "$@"; }
  [ -z "$(inside find /home /root -name 'hdg.so' -o -name 'libffcx*' 2> /dev/null)" ]
  inside "${demo[@]}"
  inside hdg-ocp init case.toml
  inside mpirun -n 2 hdg-ocp solve case.toml
  [ "$(stat -c %u "$data/results/case/solution.pvd")" = $user ]
  buildah rm "$container" > /dev/null
  echo "The image works as user $user."
done
