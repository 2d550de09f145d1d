#!/usr/bin/env bash
# Builds the programs that the tests, the demo and the benchmark run, and prints their folder.
#
#   assets.sh            etcd, kube-apiserver, kube-controller-manager and kubectl
#   assets.sh helm       helm
#   assets.sh debian     chronyd, promtool and libfaketime
#
# They are kept in the user's cache folder, by version. Progress goes to standard error.
set -euo pipefail
cd "$(dirname "$0")"
cache="${XDG_CACHE_HOME:-$HOME/.cache}/sad"

pinned() { awk -v m="$2" '{ sub(/^require /, "") } $1 == m && $2 != "=>" { print $2; exit }' "$1/go.mod"; }

# build MODULE_DIR OUTPUT PACKAGE [LDFLAGS]
build() {
  [ -x "$2" ] && return
  command -v go >/dev/null || { echo "Go is needed to build $(basename "$2"): install it first." >&2; exit 1; }
  echo "Building $(basename "$2") into $(dirname "$2") (once; up to five minutes on two cores)..." >&2
  mkdir -p "$(dirname "$2")"
  # Renamed into place, so that an interrupted build is never taken for a finished one.
  (cd "$1" && CGO_ENABLED=0 go build -trimpath -ldflags "-s -w ${4:-}" -o "$2.$$" "$3") >&2
  mv "$2.$$" "$2"
}

control_plane() {
  local given="${KUBEBUILDER_ASSETS:-}" version minor dir stamp program
  if [ -x "$given/etcd" ] && [ -x "$given/kube-apiserver" ] &&
    [ -x "$given/kube-controller-manager" ] && [ -x "$given/kubectl" ]; then
    echo "$given"
    return
  fi
  version=$(pinned . k8s.io/kubernetes)
  minor=$(echo "$version" | cut -d. -f2)
  dir="$cache/kubernetes-$version-etcd-$(pinned . go.etcd.io/etcd/server/v3)"
  stamp="-X k8s.io/component-base/version"
  build . "$dir/etcd" go.etcd.io/etcd/server/v3
  for program in kube-apiserver kube-controller-manager kubectl; do
    build . "$dir/$program" "k8s.io/kubernetes/cmd/$program" \
      "$stamp.gitVersion=$version $stamp.gitMajor=1 $stamp.gitMinor=$minor"
  done
  echo "$dir"
}

# Unpacked rather than installed: installing would start their services, one of which sets the machine's clock.
debian() {
  local dir="$cache/debian-1" work package
  if [ ! -d "$dir" ]; then
    command -v apt-get >/dev/null || {
      echo "The tests need chronyd, promtool and libfaketime.so.1. Put them in $dir." >&2
      exit 1
    }
    echo "Unpacking Debian's chrony, prometheus and libfaketime into $dir (once)..." >&2
    mkdir -p "$cache"
    work=$(mktemp -d "$cache/work.XXXXXX")
    mkdir -p "$work/lists/partial" "$work/cache" "$work/found"
    local apt=(apt-get -qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache" -o APT::Sandbox::User="$(id -un)")
    "${apt[@]}" update >&2
    (cd "$work" && "${apt[@]}" download chrony prometheus libfaketime && { "${apt[@]}" download promtool 2>/dev/null || true; }) >&2
    for package in "$work"/*.deb; do dpkg-deb -x "$package" "$work/root"; done
    cp "$work"/root/usr/sbin/chronyd "$work"/root/usr/bin/promtool "$work"/root/usr/lib/*/faketime/libfaketime.so.1 "$work/found"
    mv "$work/found" "$dir"
    rm -rf "$work"
  fi
  echo "$dir"
}

case "${1:-}" in
  debian) debian ;;
  "") control_plane ;;
  helm)
    dir="$cache/helm-$(pinned helm helm.sh/helm/v4)"
    build helm "$dir/helm" helm.sh/helm/v4/cmd/helm
    echo "$dir"
    ;;
  *) echo "usage: assets.sh [helm|debian]" >&2; exit 2 ;;
esac
