#!/bin/sh
# Installs and builds whatever is missing or stale. It is shell because it runs before anything is installed.
# Its output goes to stderr, so that stdout carries only the server's log.
set -eu
cd "$(dirname "$0")/.."

if [ ! -x node_modules/.bin/esbuild ] || [ -n "$(find package-lock.json -newer node_modules/.package-lock.json)" ]; then
  echo "Installing dependencies..." >&2
  npm ci --include=dev --no-audit --no-fund --loglevel=error >&2
fi

if [ "${1:-}" = --force ] || [ ! -f dist/attune.js ] ||
  [ -n "$(find src scripts package.json package-lock.json -newer dist/attune.js | head -n 1)" ]; then
  rm -rf dist
  # Libraries are bundled because loading their many small files would dominate start-up. Native and optional ones cannot be.
  # The banner lets the bundled CommonJS libraries require Node's own modules.
  node_modules/.bin/esbuild attune=src/main.ts --outdir=dist --bundle --splitting --format=esm --platform=node \
    --target=node20 --log-level=warning --external:koffi --external:dockerode --external:@node-rs/argon2 \
    --banner:js='import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);' >&2
  chmod +x dist/attune.js
fi
