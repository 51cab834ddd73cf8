#!/bin/sh
# Cross-compile for aarch64, check the kernels' instructions, and run their tests under emulation.
# Usage: arm.sh PYTHON [pytest arguments]. Debian's arm64 Python is unpacked under build/arm, and
# must be of PYTHON's minor version.
set -eu
python=$1
shift
arm=$PWD/build/arm
root=$arm/root
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')

for tool in aarch64-linux-gnu-gcc qemu-aarch64; do
    command -v $tool >/dev/null || {
        echo "Needs $tool: apt-get install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user" >&2
        exit 1
    }
done

if [ ! -e "$arm/ready" ]; then
    mkdir -p "$arm/lists/partial" "$arm/archives/partial"
    : >"$arm/status"
    apt="apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o Dir::State::Lists=$arm/lists -o Dir::State::status=$arm/status -o Dir::Cache=$arm"
    $apt update
    $apt install --yes --download-only --no-install-recommends \
        "python$version" "libpython$version-dev" libstdc++6
    for package in "$arm"/archives/*.deb; do dpkg --extract "$package" "$root"; done
    "$python" -m pip install --quiet --target "$arm/site" --only-binary :all: --no-compile \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        numpy scipy joblib pytest hypothesis
    touch "$arm/ready"
fi

CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
    CPPFLAGS="-I$root/usr/include/python$version -idirafter $root/usr/include -I$arm/site/numpy/_core/include" \
    _PYTHON_HOST_PLATFORM=linux-aarch64 SETUPTOOLS_EXT_SUFFIX=.so PYBAYES_USE_CYTHON=yes \
    "$python" setup.py --quiet build --build-lib "$arm/lib" --build-temp build/arm/temp

for kernel in "$arm"/temp/generic/pybayes/wrappers/kernels/*.o; do
    count=$(aarch64-linux-gnu-objdump --disassemble "$kernel" | grep -cE 'fml[as]\s+v[0-9]+\.2d' || :)
    echo "$(basename "$kernel"): $count fused multiply-adds on NEON vectors"
    [ "$count" -gt 0 ]
done

cd "$arm"
PYTHONPATH=lib:site PYBAYES_EXPECT=compiled qemu-aarch64 -L "$root" "$root/usr/bin/python$version" \
    -m pybayes.tests -k "twin or kernel or test_random.py or test_resampling.py" "$@"
