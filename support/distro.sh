#!/bin/sh
# Build a compiled package for the system's own Python from the sdist in dist/, or test one.
# Usage, from the top of the checkout: distro.sh deb|rpm|test-deb|test-rpm [pytest arguments]
set -eu

ROOT=$PWD
PYTHON=/usr/bin/python3
unset PYTHONPATH
# With the same CFLAGS, ccache can then serve one package from the other. rpm changes the locale.
export CCACHE_SLOPPINESS="${CCACHE_SLOPPINESS:-locale}"

# Make sure of some Debian packages: install them as root, and name them otherwise.
# On other systems rpmbuild names what the spec file lacks.
need() {
    command -v dpkg-query > /dev/null || return 0
    missing=
    for name in "$@"; do
        dpkg-query -W -f '${Status}' "$name" 2> /dev/null | grep -q 'ok installed' ||
            missing="$missing $name"
    done
    [ -n "$missing" ] || return 0
    if [ "$(id -u)" != 0 ]; then
        echo "First run: sudo apt-get install$missing" >&2
        exit 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
}

# Stable distributions have too old a Cython and setuptools. Ours stay in build/, for the build
# alone; NumPy and SciPy are the system's.
prepare() {
    need build-essential python3-dev python3-pip python3-numpy python3-scipy "$@"
    SDIST=$(ls "$ROOT"/dist/pybayes-*.tar.gz)
    VERSION=$(basename "$SDIST" .tar.gz | cut -d- -f2)
    export PYBAYES_BUILD_TOOLS="$ROOT/build/distro-tools"
    [ -d "$PYBAYES_BUILD_TOOLS" ] || $PYTHON -m pip install --quiet --root-user-action ignore \
        --target "$PYBAYES_BUILD_TOOLS" 'Cython>=3.1' 'setuptools>=77' 'packaging>=24.2'
}

fresh_folder() {
    rm -rf "$ROOT/build/$1"
    mkdir -p "$ROOT/build/$1"
    cd "$ROOT/build/$1"
}

same_version() {
    [ "$1" = "$VERSION" ] && return
    echo "$2 has version $1, but the package has $VERSION" >&2
    exit 1
}

build_deb() {
    prepare debhelper dh-python fakeroot
    fresh_folder deb
    tar xzf "$SDIST"
    cd "pybayes-$VERSION"
    cp -r support/debian debian
    same_version "$(dpkg-parsechangelog -S Version | cut -d- -f1)" support/debian/changelog
    dpkg-buildpackage --build=binary --no-sign
    rm -f "$ROOT"/dist/python3-pybayes_*.deb
    cp -v ../python3-pybayes_*.deb "$ROOT/dist"
}

build_rpm() {
    prepare rpm
    fresh_folder rpm
    spec=$ROOT/support/rpm/python-pybayes.spec
    same_version "$(sed -n 's/^Version: *//p' "$spec")" "$spec"
    # Where rpm is not the system's package manager it knows of nothing installed.
    if command -v dpkg-query > /dev/null; then set -- --nodeps; fi
    rpmbuild -bb "$@" --define "_topdir $PWD" --define "_sourcedir $ROOT/dist" \
        --define "build_tools $PYBAYES_BUILD_TOOLS" "$spec"
    rm -f "$ROOT"/dist/python3-pybayes-*.rpm
    cp -v RPMS/*/python3-pybayes-"$VERSION"-*.rpm "$ROOT/dist"
}

# Run the shipped tests on the package under a given folder, and on no other.
run_tests() {
    $PYTHON -s -c 'import pybayes, sys; assert pybayes.__file__.startswith(sys.argv[1]), pybayes' "$1"
    shift
    PYBAYES_EXPECT=compiled $PYTHON -s -m pybayes.tests "$@"
}

test_deb() {
    package=$(ls "$ROOT"/dist/python3-pybayes_*.deb)
    need python3-joblib python3-numpy python3-scipy python3-pytest python3-hypothesis
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    dpkg-query -W -f '${Status}' python3-pybayes 2> /dev/null | grep -q 'ok installed' ||
        trap '$sudo dpkg --purge python3-pybayes' EXIT
    $sudo dpkg --install "$package"
    fresh_folder deb-test
    run_tests /usr/lib/python3/dist-packages "$@"
}

test_rpm() {
    package=$(ls "$ROOT"/dist/python3-pybayes-*.rpm)
    need rpm2cpio cpio python3-joblib python3-numpy python3-scipy python3-pytest python3-hypothesis
    fresh_folder rpm-test
    rpm2cpio "$package" | cpio --extract --make-directories --quiet
    PYTHONPATH=$(dirname "$(find "$PWD/usr" -type d -name pybayes -prune)")
    export PYTHONPATH
    run_tests "$PWD" "$@"
}

case ${1:-} in
deb) build_deb ;;
rpm) build_rpm ;;
test-deb) shift && test_deb "$@" ;;
test-rpm) shift && test_rpm "$@" ;;
*) echo "Usage: $0 deb|rpm|test-deb|test-rpm" >&2 && exit 2 ;;
esac
