# Sourced by every script: installs the pinned Bun and the packages, given either Node or any Bun.
set -euo pipefail
caller_dir=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

pinned=$(sed -n 's/^ *"bun": "\([0-9.]*\)".*/\1/p' package.json)
stamp=node_modules/.restpipe-installed
wanted=$(cat package.json bun.lock | cksum)

if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  if [ "$(node_modules/.bin/bun --version 2>/dev/null)" = "$pinned" ]; then
    installer=(node_modules/.bin/bun)
  elif command -v npx >/dev/null; then
    installer=(npx --yes "bun@$pinned")
  elif command -v bun >/dev/null; then
    installer=(bun x "bun@$pinned")
  else
    echo "restpipe's scripts need Node (with npx) or Bun. Install either one and run this again." >&2
    exit 1
  fi
  "${installer[@]}" install --frozen-lockfile >&2
  echo "$wanted" >"$stamp"
fi

export PATH="$PWD/node_modules/.bin:$PATH"
