# Sourced from the repository's root. Defines build_image and run_image for Docker, Podman or,
# where no engine runs, Buildah on a base that mmdebstrap makes from Debian's packages.

certificates=${PIP_CERT:-${SSL_CERT_FILE:-}}
# Set this for an image that exists for one platform only, such as linux/amd64.
platform=

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

if [[ -z ${ENGINE:-} ]]; then
    ENGINE=buildah
    for candidate in docker podman; do
        if "$candidate" info >/dev/null 2>&1; then
            ENGINE=$candidate
            break
        fi
    done
fi

if [[ $ENGINE == buildah ]]; then
    if ! command -v buildah >/dev/null || ! command -v mmdebstrap >/dev/null || ((EUID != 0)); then
        fail "no container engine is running. Start Docker or Podman, or run this as root after" \
            "'apt-get install buildah mmdebstrap'."
    fi
    store=${IMAGE_STORE:-/var/tmp/prstokes-images}
    mkdir -p "$store"
    [[ -O $store && ! -L $store ]] || fail "$store is not yours; set IMAGE_STORE to another folder."
    export BUILDAH_ISOLATION=chroot
    buildah() { command buildah --storage-driver vfs --root "$store/root" --runroot "$store/run" "$@"; }
fi

# Whether the engine runs without root. A container's root is then the user who started it, and
# every other user in it is a stranger to the host's files.
is_rootless() {
    [[ $ENGINE != buildah ]] || return 1
    # Docker lists "rootless" among its security options, and Podman says "rootless: true".
    local pattern=$'\n *rootless(: true)?\n'
    [[ $("$ENGINE" info 2>/dev/null)$'\n' =~ $pattern ]]
}

# import_base SUITE: make the image localhost/debian-SUITE, unless it is there.
import_base() {
    local image=localhost/debian-$1 archive=$store/$1.tar container
    buildah inspect --type image "$image" >/dev/null 2>&1 && return
    # The new root reaches Debian's archive in the same way as the host.
    apt-config dump | { grep -E '^Acquire::(Check-|https?::)' || true; } >"$store/apt.conf"
    mmdebstrap --variant=minbase --aptopt="$store/apt.conf" "$1" "$archive"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$archive" /
    buildah commit --quiet --rm "$container" "$image"
    rm "$archive"
}

# build_image IMAGE DOCKERFILE SUITE
build_image() {
    local options=(--tag "$1" --file "$2")
    [[ -f $certificates ]] && options+=(--secret "id=ca,src=$certificates")
    if [[ $ENGINE == buildah ]]; then
        if [[ $platform && $platform != "linux/$(dpkg --print-architecture)" ]]; then
            fail "this image is for $platform only. Use Docker or Podman, which can emulate that."
        fi
        import_base "$3"
        buildah build --layers --pull-never --build-arg "BASE=localhost/debian-$3" "${options[@]}" .
        buildah rmi --prune >/dev/null 2>&1 || true  # Another run may be using an old layer.
        return
    fi
    [[ $platform ]] && options+=(--platform "$platform")
    # The Dockerfile mounts a secret, which Docker's old builder cannot do.
    DOCKER_BUILDKIT=1 "$ENGINE" build "${options[@]}" . && return
    "$ENGINE" buildx version >/dev/null 2>&1 ||
        fail "the build failed. It needs BuildKit, and Docker's buildx plugin is not installed."
    fail "the build failed."
}

# run_image IMAGE [--volume=...|--env=...|--user=...]... [COMMAND...]
run_image() (
    image=$1 options=()
    shift
    while [[ ${1:-} == --* ]]; do
        options+=("$1")
        shift
    done
    if [[ $ENGINE != buildah ]]; then
        [[ $platform ]] && options+=(--platform "$platform")
        if [[ $ENGINE == podman && ${options[*]} != *--user=* ]] && is_rootless; then
            options+=(--userns=keep-id)
        fi
        # SELinux hides a mount that has no label, and we must not relabel what we only read.
        [[ "${options[*]} " == *":ro "* ]] && options+=(--security-opt label=disable)
        exec "$ENGINE" run --rm --shm-size=512m "${options[@]}" "$image" "$@"
    fi
    command=("$@")
    if (($# == 0)); then
        read -ra command <<<"$(buildah inspect --type image \
            --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$image")"
    fi
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" >/dev/null' EXIT
    buildah run "${options[@]}" "$container" -- "${command[@]}"
)
