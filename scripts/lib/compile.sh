# compile OUTFILE [more flags]: builds the binary.
compile() {
  # A handler's npm imports need package.json. A stray .env or bunfig.toml must not change or run anything.
  bun build --compile --bytecode --format=esm --splitting --minify-syntax --minify-whitespace \
    --compile-autoload-package-json --compile-autoload-tsconfig \
    --no-compile-autoload-dotenv --no-compile-autoload-bunfig \
    --outfile "$1" "${@:2}" src/cli/main.ts >/dev/null
}
