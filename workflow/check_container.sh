#!/usr/bin/env bash
# Builds the Dockerfile on a stand-in base, for a machine that reaches no image registry, and runs the demo in it: as a
# user who is not root, on a read-only file system, and without compiling. Needs root, debootstrap, buildah, podman, runc.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
buildah() { command buildah --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs "$@"; }
# crun refuses a machine that mixes both versions of control groups.
export BUILDAH_RUNTIME=runc

# The base is this machine's Debian release, from the mirror in its apt settings.
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Codename: $release" | sort -u | head -1)
debootstrap --variant=minbase --include=python3,python3-venv "$release" "$scratch/base" "$mirror" >/dev/null

# It holds the wheels too, so that the build needs no network.
version=$(chroot "$scratch/base" python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')
"python$version" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" wheel --quiet --wheel-dir "$scratch/base/wheels" ".[dask]" hatchling
rm "$scratch"/base/wheels/glmeiv_sc-*
printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$scratch/base/etc/pip.conf"
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base" /
buildah config --env PATH=/usr/bin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/base

buildah build --network none --pull-never --build-arg BASE=localhost/base --tag localhost/glmeiv-sc .

install -d -m 777 "$scratch/data"
inside() {
  podman --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs --runtime runc --cgroup-manager cgroupfs \
    run --rm --ulimit nofile=4096 --ulimit nproc=4096 --read-only --tmpfs /tmp --network none --pull never --volume "$scratch/data:/data" \
    --env NUMBA_DEBUG_CACHE=1 localhost/glmeiv-sc "$@"
}
[ "$(inside id -u)" = 1000 ]
inside python -c 'import os; assert os.statvfs("/opt/kernels").f_flag & os.ST_RDONLY'
time inside glmeiv-sc demo >"$scratch/demo.log" 2>&1
inside glmeiv-sc fit glmeiv_demo.h5mu --pairs all --covariates batch -o all.h5mu >>"$scratch/demo.log" 2>&1
inside glmeiv-sc report all.h5mu >>"$scratch/demo.log" 2>&1
grep "intervals hold the truth" "$scratch/demo.log"
# A kernel that is compiled cannot be saved, and that is logged.
if grep "No writable folder" "$scratch/demo.log"; then
  exit 1
fi
echo "The demo, a fit and a report loaded $(grep -c 'data loaded' "$scratch/demo.log") kernels, and compiled none."
