#!/bin/sh
# Runs the benchmark. Node 20 cannot run TypeScript, so it is bundled first, to a place two folders down as its source is.
set -eu
cd "$(dirname "$0")/.."
sh scripts/ensure-built.sh
node_modules/.bin/esbuild test/bench/main.ts --outfile=node_modules/.cache/bench.mjs --bundle --packages=external \
  --format=esm --platform=node --log-level=warning
exec node node_modules/.cache/bench.mjs "$@"
