#!/bin/bash
# Makes, in $1, what stands in for the registries that the test engine cannot reach:
#   base.tar   a minimal Debian with this machine's Node and npm
#   debs/      an apt repository with the packages named in the further arguments
set -euo pipefail
out=$1 root=$1.part/root
shift
rm -rf "$out.part"
mkdir -p "$root" "$out.part/debs"

debootstrap --variant=minbase bookworm "$root"
# As Debian's slim images do.
printf 'path-exclude /usr/share/%s/*\n' doc man info locale > "$root/etc/dpkg/dpkg.cfg.d/slim"
printf '#!/bin/sh\nexit 101\n' > "$root/usr/sbin/policy-rc.d"
chmod +x "$root/usr/sbin/policy-rc.d"
cp /etc/apt/apt.conf.d/*prox* "$root/etc/apt/apt.conf.d/" 2>/dev/null || true
chroot "$root" apt-get update -qq
chroot "$root" apt-get clean
chroot "$root" apt-get install -y -qq --download-only --no-install-recommends "$@"
mv "$root"/var/cache/apt/archives/*.deb "$out.part/debs"
# apt writes a version's colon as %3a, which a URL would decode.
(cd "$out.part/debs" && for deb in *%*; do mv "$deb" "${deb//%/_}"; done && apt-ftparchive packages . > Packages)

cp "$(readlink -f "$(command -v node)")" "$root/usr/local/bin/node"
mkdir -p "$root/usr/local/lib/node_modules"
cp -a "$(dirname "$(dirname "$(readlink -f "$(command -v npm)")")")" "$root/usr/local/lib/node_modules/npm"
ln -s ../lib/node_modules/npm/bin/npm-cli.js "$root/usr/local/bin/npm"
rm -rf "$root"/var/lib/apt/lists/* "$root"/var/cache/apt/*.bin "$root"/usr/share/{doc,man,info,locale}/* "$root"/etc/apt/apt.conf.d/*prox*
tar -C "$root" -cf "$out.part/base.tar" .
rm -rf "$root"
mv "$out.part" "$out"
