# make_caller OUTFILE: the npm package for a program that only calls a front. It has no dependencies, and so no Bun.
make_caller() {
  local root=$work/caller/package
  install -d "$root"
  cp src/handlers/generated/api.{js,d.ts} "$root"
  cat >"$root/package.json" <<MANIFEST
{
  "name": "restpipe",
  "version": "$version",
  "description": "Typed calls to a restpipe front, without the restpipe command",
  "type": "module",
  "exports": { ".": { "types": "./api.d.ts", "default": "./api.js" } }
}
MANIFEST
  pack "$work/caller" package "$1"
}
