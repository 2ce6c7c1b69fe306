#!/bin/sh
# Builds the program and the console into dist/.
set -eu
cd "$(dirname "$0")/.."

# npm runs this when it installs from git, and for a global install it does so without the tools.
if [ ! -x node_modules/.bin/esbuild ]; then
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error --global=false --location=project --prefix=. >&2
fi

rm -rf dist
# Libraries are bundled because loading their many small files would dominate start-up. Native and optional ones cannot be.
# The banner lets the bundled CommonJS libraries require Node's own modules.
node_modules/.bin/esbuild attune=src/main.ts --outdir=dist --bundle --splitting --format=esm --platform=node \
  --target=node20 --log-level=warning --external:koffi --external:dockerode --external:@node-rs/argon2 \
  --banner:js='import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);' >&2
node_modules/.bin/esbuild src/console/app.tsx src/console/style.css --outdir=dist/console --bundle --minify --format=esm \
  --tsconfig=src/console/tsconfig.json --log-level=warning >&2
cp src/console/index.html src/console/icon.svg dist/console
chmod +x dist/attune.js
touch dist/attune.js
