#!/usr/bin/env bash
# Build the image and run an example in it, as root, with neither a Docker engine nor an image registry.
#
#     docker/buildah.sh                     build, then solve gaussians-2d on two ranks
#     docker/buildah.sh run COMMAND ...     run a command in the image, with the working directory as /data
set -euo pipefail
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
project=$(cd "$(dirname "$0")/.." && pwd)
base=localhost/fenicsbary-base
image=localhost/fenicsbary

# Stands in for debian:13-slim, and trusts the certificates that this machine trusts.
make_base() (
    container=$(buildah from scratch)
    trap 'buildah rm "$container" > /dev/null' EXIT
    root=$(buildah mount "$container")
    debootstrap --variant=minbase trixie "$root"
    rm -f "$root"/var/cache/apt/archives/*.deb
    if [[ -d /usr/local/share/ca-certificates ]]; then
        cp -r /usr/local/share/ca-certificates "$root/usr/local/share/"
    fi
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet "$container" "$base"
)

# As the owner of the working directory, like `docker run --user`.
run() (
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" > /dev/null' EXIT
    user=$(stat --format %u:%g .)
    buildah run --user "$user" --volume "$PWD:/data" "$container" -- "$@"
)

if [[ ${1:-} == run ]]; then
    run "${@:2}"
    exit
fi

buildah inspect --type image "$base" > /dev/null 2>&1 || make_base
buildah bud --layers --pull-never --from "$base" --file "$project/docker/Dockerfile" --tag "$image" "$project"

cd "$(mktemp -d)"
chown 4321:4321 .  # a user that the image does not know
run sh -c 'fenicsbary example gaussians-2d > run.toml && mpirun -n 2 python -m fenicsbary run.toml'
echo "The results are in $PWD/run"
