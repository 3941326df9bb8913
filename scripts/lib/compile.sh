# compile OUTFILE [more flags]: builds the binary.
compile() {
  # Embedded as a file, which `restpipe init` writes out for a handler's tests. Its path is in the binary, so it is fixed.
  local kit=dist/kit/restpipe-testing.kit
  bun build --target=bun --outfile "$kit.$$" src/app/testing.ts >/dev/null
  mv "$kit.$$" "$kit"
  # Only this tree's own commit: a copy of the source may lie inside some other repository.
  local commit=
  [ ! -e .git ] || commit=$(git describe --always --dirty --abbrev=7 --exclude '*' 2>/dev/null) || true
  # A handler's npm imports need package.json. A stray .env or bunfig.toml must not change or run anything.
  # statsd's client has an optional addon for unix sockets, which restpipe does not use. It would bring this folder's path.
  bun build --compile --bytecode --format=esm --splitting --minify-syntax --minify-whitespace --external unix-dgram \
    --compile-autoload-package-json --compile-autoload-tsconfig \
    --no-compile-autoload-dotenv --no-compile-autoload-bunfig \
    --define "RESTPIPE_COMMIT=\"$commit\"" \
    --define "RESTPIPE_MARK=\"restpipe-build/$(bun --print 'require("./package.json").version')/\"" \
    --outfile "$1" "${@:2}" src/cli/main.ts src/runtime/worker-preload.ts "./$kit" >/dev/null
}

# compile_for PLATFORM SCRATCH OUTFILE: the same for any platform. Each one's runtime is a package of its own.
compile_for() {
  local runtime=@oven/bun-${1/arm64/aarch64}
  (cd "$2" && echo '{}' >package.json && bun add --silent --os='*' --cpu='*' "$runtime@$pinned")
  compile "$3" --target "bun-$1" --compile-executable-path "$2/node_modules/$runtime/bin/bun"
}
