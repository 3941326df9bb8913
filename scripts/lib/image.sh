# make_image TREE ARCH OUTFILE: an OCI image archive of the binary and the C library. It is put together here, since the
# tools that build one without an engine drop its health check.
make_image() {
  local arch=$2 root=$work/rootfs layout=$work/layout user=65532 library
  install -d "$root"/{etc,usr/bin,var/lib} "$layout/blobs/sha256"
  install -d -m 1777 "$root/tmp"
  install "$1/restpipe" "$root/usr/bin"
  install -D -m 644 -t "$root/usr/share/doc/restpipe" "$1/THIRD-PARTY-NOTICES.txt"
  # glibc's own notice points to these.
  install -D -m 644 -t "$root/usr/share/common-licenses" /usr/share/common-licenses/{LGPL-2.1,GPL-2}
  if [ "$arch" = "$(dpkg --print-architecture)" ]; then
    for library in $(ldd "$1/restpipe" | grep -o '/[^ ]*'); do install -D "$library" "$root$library"; done
    install -D -m 644 -t "$root/usr/share/doc/libc6" /usr/share/doc/libc6/copyright
  else
    (cd "$work" && apt-get download -qq "libc6-$arch-cross" 2>/dev/null && dpkg-deb -x libc6-"$arch"-cross_*.deb cross)
    install -D -t "$root/lib" "$work"/cross/usr/*/lib/{ld-linux*,lib{c,m,dl,pthread}.so.*}
    install -D -m 644 -t "$root/usr/share/doc/libc6" "$work/cross/usr/share/doc/libc6-$arch-cross/copyright"
    ln -s lib "$root/lib64"
    rm -r "$work/cross"
  fi
  echo "restpipe:x:$user:$user::/var/lib/restpipe:/nonexistent" >"$root/etc/passwd"
  echo "restpipe:x:$user:" >"$root/etc/group"
  chmod 644 "$root"/etc/*
  same_tar -C "$root" -cf "$work/layer.tar" $(ls "$root")
  install -d -m 700 "$root/var/lib/restpipe"
  same_tar -C "$root" --owner=$user --group=$user -rf "$work/layer.tar" var/lib/restpipe

  # blob TYPE: files stdin under its digest, and prints the members of its descriptor.
  blob() {
    cat >"$work/blob"
    local digest size
    digest=$(sha256sum "$work/blob" | cut -d' ' -f1) size=$(stat -c %s "$work/blob")
    mv "$work/blob" "$layout/blobs/sha256/$digest"
    printf '"mediaType":"application/vnd.oci.image.%s","digest":"sha256:%s","size":%s' "$1" "$digest" "$size"
  }
  local layer config manifest
  layer=$(gzip -n <"$work/layer.tar" | blob layer.v1.tar+gzip)
  config=$(blob config.v1+json <<CONFIG
{
  "created": "$(git log -1 --format=%aI)", "architecture": "$arch", "os": "linux",
  "config": {
    "User": "$user:$user", "Env": ["PATH=/usr/bin", "RP_DIR=/var/lib/restpipe"], "WorkingDir": "/var/lib/restpipe",
    "Entrypoint": ["/usr/bin/restpipe"], "Cmd": ["--help"], "Volumes": {"/var/lib/restpipe": {}}, "ExposedPorts": {"1234/tcp": {}},
    "Healthcheck": {"Test": ["CMD", "/usr/bin/restpipe", "health"], "Interval": 10000000000, "Timeout": 8000000000},
    "Labels": {"org.opencontainers.image.title": "restpipe", "org.opencontainers.image.version": "$version"}
  },
  "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum "$work/layer.tar" | cut -d' ' -f1)"]},
  "history": [{"created_by": "scripts/release"}]
}
CONFIG
  )
  manifest=$(blob manifest.v1+json <<<"{\"schemaVersion\":2,\"mediaType\":\"application/vnd.oci.image.manifest.v1+json\",\"config\":{$config},\"layers\":[{$layer}]}")
  echo '{"imageLayoutVersion":"1.0.0"}' >"$layout/oci-layout"
  # containerd, and so Docker's store on it, takes the image's name from the first of these.
  local names="\"io.containerd.image.name\":\"docker.io/library/restpipe:$version\",\"org.opencontainers.image.ref.name\":\"restpipe:$version\""
  echo "{\"schemaVersion\":2,\"manifests\":[{$manifest,\"annotations\":{$names}}]}" >"$layout/index.json"
  # `docker load` may know only its own index.
  path_of() { sed 's|.*sha256:\([0-9a-f]*\).*|blobs/sha256/\1|' <<<"$1"; }
  echo "[{\"Config\":\"$(path_of "$config")\",\"RepoTags\":[\"restpipe:$version\"],\"Layers\":[\"$(path_of "$layer")\"]}]" >"$layout/manifest.json"
  same_tar -C "$layout" -cf "$3" oci-layout index.json manifest.json blobs
  rm -r "$root" "$layout" "$work/layer.tar"
}
