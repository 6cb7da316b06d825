#!/bin/sh
# Install what the extra "suitesparse" needs in order to compile. The argument is the Python that will be used.
set -eu
python=${1:-python3}

if command -v apt-get >/dev/null; then
    packages="build-essential libsuitesparse-dev libopenblas-dev"
    case $(command -v "$python" || echo /usr/bin/) in
        /usr/bin/* | /bin/*) packages="$packages python3-dev python3-venv" ;;
    esac
    missing=
    for package in $packages; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    [ -n "$missing" ] || exit 0
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    echo "Installing with apt:$missing"
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >/dev/null
elif command -v brew >/dev/null; then
    brew list suite-sparse openblas >/dev/null 2>&1 || brew install suite-sparse openblas
else
    echo "Neither apt nor brew is here. Install SuiteSparse yourself, or use 'pip install .', which needs none." >&2
fi
