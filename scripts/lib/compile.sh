# compile OUTFILE [more flags]: builds the binary.
compile() {
  # Embedded as a file, which `restpipe init` writes out for a handler's tests.
  local kit=dist/kit-$$/restpipe-testing.kit
  bun build --target=bun --outfile "$kit" src/app/testing.ts >/dev/null
  # Only this tree's own commit: a copy of the source may lie inside some other repository.
  local commit=
  [ ! -e .git ] || commit=$(git describe --always --dirty --abbrev=7 --exclude '*' 2>/dev/null) || true
  # A handler's npm imports need package.json. A stray .env or bunfig.toml must not change or run anything.
  bun build --compile --bytecode --format=esm --splitting --minify-syntax --minify-whitespace \
    --compile-autoload-package-json --compile-autoload-tsconfig \
    --no-compile-autoload-dotenv --no-compile-autoload-bunfig \
    --define "RESTPIPE_COMMIT=\"$commit\"" \
    --define "RESTPIPE_MARK=\"restpipe-build/$(bun --print 'require("./package.json").version')/\"" \
    --outfile "$1" "${@:2}" src/cli/main.ts src/runtime/worker-preload.ts "./$kit" >/dev/null
  rm -r "${kit%/*}"
}
