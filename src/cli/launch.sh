#!/bin/sh
# The npm package's `restpipe`: runs the source on the Bun that it depends on. `exec` keeps signals direct.
here=$(dirname "$(readlink -f "$0")")
case ${0##*/} in rp_server_* | rp_client_*) set -- "${0##*/}" "$@" ;; esac

dir=$here
while [ "$dir" != / ]; do
  # The `bun` package's install script moves the runtime from the first place to the second.
  for bun in "$dir"/node_modules/@oven/bun-*/bin/bun "$dir/node_modules/bun/bin/bun.exe"; do
    # As in the compiled binary, no .env or bunfig.toml is read, and no missing import is downloaded.
    if "$bun" --version >/dev/null 2>&1; then
      [ "${BUN_BE_BUN:-}" != 1 ] || exec "$bun" "$@"
      exec "$bun" --no-install --no-env-file --config=/dev/null "$here/main.ts" "$@"
    fi
  done
  dir=$(dirname "$dir")
done

echo "restpipe cannot find its runtime, the package \"bun\". Install restpipe again, with optional dependencies." >&2
exit 1
