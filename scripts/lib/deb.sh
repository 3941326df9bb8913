# make_deb TREE ARCH OUTFILE: packs a release's directory for Debian. MAINTAINER replaces the author of the last commit.
make_deb() {
  local tree=$1 root=$work/deb maintainer=${MAINTAINER:-$(git log -1 --format='%an <%ae>')}
  local doc=$root/usr/share/doc/restpipe man=$root/usr/share/man/man1
  install -d "$root/usr/bin" "$doc" "$man"
  cp -P "$tree"/restpipe "$tree"/rp_* "$root/usr/bin"
  cp -R "$tree"/{*.md,THIRD-PARTY-NOTICES.txt,restpipe.cdx.json,docs,examples} packaging/copyright "$doc"
  printf 'restpipe (%s) unstable; urgency=medium\n\n  * Built from commit %s.\n\n -- %s  %s\n' \
    "$version" "$(git rev-parse --short=7 HEAD)" "$maintainer" "$(git log -1 --format=%aD)" | gzip -9n >"$doc/changelog.gz"
  gzip -9n <packaging/restpipe.1 >"$man/restpipe.1.gz"
  for command in "$tree"/rp_*; do ln -s restpipe.1.gz "$man/${command##*/}.1.gz"; done
  install -D packaging/prometheus-rules.yml "$root/usr/share/restpipe/prometheus-rules.yml"
  install -D packaging/restpipe.bash "$root/usr/share/bash-completion/completions/restpipe"
  install -D packaging/restpipe.zsh "$root/usr/share/zsh/vendor-completions/_restpipe"
  install -D packaging/restpipe.fish "$root/usr/share/fish/vendor_completions.d/restpipe.fish"
  install -D packaging/lintian-overrides "$root/usr/share/lintian/overrides/restpipe"
  find "$root" -type d -exec chmod 755 {} +
  find "$root/usr/share" -type f -exec chmod 644 {} +
  chmod 755 "$root/usr/bin/restpipe"

  install -d -m 755 "$root/DEBIAN"
  install -m 755 packaging/postinst packaging/prerm "$root/DEBIAN"
  (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
  cat >"$root/DEBIAN/control" <<CONTROL
Package: restpipe
Version: $version
Architecture: $2
Maintainer: $maintainer
Installed-Size: $(find "$root/usr" -type f -printf '%s\n' | awk '{ kib += int(($1 + 1023) / 1024) } END { print kib }')
Depends: libc6 (>= 2.25)
Section: net
Priority: optional
Description: call programs behind firewalls with plain HTTP
 Each client keeps one mutual-TLS connection to a server. Through it, either
 side reaches the other's handlers, files, web apps and TCP services by name.
 .
 Installing it starts nothing. See "restpipe service install --help".
CONTROL
  chmod 644 "$root/DEBIAN/control" "$root/DEBIAN/md5sums"
  find "$root" -exec touch -h -d "@$SOURCE_DATE_EPOCH" {} +
  dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$3" >/dev/null
  rm -r "$root"
}
