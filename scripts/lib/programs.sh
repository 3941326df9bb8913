# Sourced by scripts/test: the real programs that the tests run. On Debian it installs them; elsewhere it names them.

# A command, or PACKAGE:COMMAND where the two differ, or PACKAGE:/PATTERN for what is not a command.
programs=(
  acl:setfacl attr:setfattr qemu-user-static:qemu-aarch64-static 'libc6-arm64-cross:/usr/aarch64-linux-gnu/lib/libc.so.6'
  apt-utils:apt-ftparchive aria2:aria2c caddy chromium curl gcc git 'libfaketime:/usr/lib/*/faketime/libfaketimeMT.so.1'
  buildah containerd haproxy lintian microsocks iproute2:ip python3:/usr/bin/python3 lighttpd nats-server nginx-light:nginx npm openssl perl prometheus prometheus-node-exporter rclone
  docker-registry ffmpeg openssh-client:scp openssh-server:sshd python3-django:django-admin redis-server
  bind9-dnsutils:dig dnsmasq-base:dnsmasq etcd-client:etcdctl etcd-server:etcd iperf3
  pebble redis-tools:redis-cli skopeo strace sudo websocketd systemd:systemd-analyze tinyproxy-bin:tinyproxy util-linux:setpriv wget
)

missing=()
for program in "${programs[@]}"; do
  sign=${program#*:}
  if [[ $sign == /* ]]; then
    [ -n "$(bash -c "ls -d $sign" 2>/dev/null)" ] || missing+=("${program%%:*}")
  else
    PATH=$PATH:/usr/sbin:/sbin command -v "$sign" >/dev/null || missing+=("${program%%:*}")
  fi
done

if [ ${#missing[@]} -gt 0 ]; then
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  if [ -f /etc/debian_version ] && command -v "${as_root[0]}" >/dev/null; then
    echo "Installing for the tests, with apt-get: ${missing[*]}" >&2
    # Debian starts a server as it installs it, on every interface, unless this file forbids it.
    policy=/usr/sbin/policy-rc.d
    "${as_root[@]}" bash -ec '
      if [ ! -e "$0" ]; then trap "rm $0" EXIT; printf "#!/bin/sh\nexit 101\n" >"$0"; chmod +x "$0"; fi
      apt-get update -qq
      apt-get install -y -qq --no-install-recommends "$@" >/dev/null
      for package; do systemctl disable --quiet "${package%-light}.service" 2>/dev/null || true; done
    ' "$policy" "${missing[@]}" >&2
  else
    echo "The tests that need these will fail. Install them; on Debian they are: ${missing[*]}" >&2
  fi
fi

# Debian has no oauth2-proxy, so that is conda-forge's.
conda=${XDG_CACHE_HOME:-$HOME/.cache}/restpipe-tests/conda
export PATH=$PATH:$conda/bin
if ! command -v oauth2-proxy >/dev/null; then
  if command -v micromamba >/dev/null; then
    echo "Installing for the tests, with micromamba: oauth2-proxy" >&2
    micromamba create -y -q -p "$conda" --override-channels -c conda-forge oauth2-proxy >&2
  else
    echo "The test of logins will fail. Install oauth2-proxy, or micromamba to fetch it from conda-forge." >&2
  fi
fi
