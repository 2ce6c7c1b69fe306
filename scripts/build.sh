#!/bin/sh
# Builds the program and the console into dist/.
set -eu
cd "$(dirname "$0")/.."

# For a global install from git, npm clones into its cache and runs a second npm there, meant to fetch the build tools.
# That one inherits --global, so it instead replaces the package's final folder with a link to the clone, which is
# deleted soon after. The first npm then runs this script again, and that is the time to put the folder back.
# Nothing else may be unpacked into the folder meanwhile. That is why package.json has bundleDependencies: npm unpacks
# a package that has any before it starts on its dependencies. It also forgets then which of those are optional, so
# dockerode, whose optional add-ons need a compiler, is a peer dependency.
case "$PWD" in
*/_cacache/tmp/git-clone*)
  if [ "${npm_config_global:-}" = true ] || [ "${npm_config_location:-}" = global ]; then
    installed="${npm_config_global_prefix:-$(npm prefix --global)}/lib/node_modules/attune"
    if [ -L "$installed" ] && [ "$installed" -ef . ]; then
      [ -z "${_PACOTE_NO_PREPARE_:-}" ] || exit 0
      rm "$installed"
      mkdir "$installed"
    fi
  fi
  ;;
esac

# npm runs this when it installs from git, and for a global install it does so without the tools.
if [ ! -x node_modules/.bin/esbuild ]; then
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error --global=false --location=project --prefix=. >&2
fi

rm -rf dist
# Libraries are bundled because loading their many small files would dominate start-up. Native and optional ones cannot be.
# What is bundled is a devDependency, so that an installation does not fetch it again.
# The banner lets the bundled CommonJS libraries require Node's own modules.
node_modules/.bin/esbuild attune=src/main.ts --outdir=dist --bundle --splitting --format=esm --platform=node \
  --target=node20 --log-level=warning --external:koffi --external:dockerode --external:@node-rs/argon2 \
  --banner:js='import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);' >&2
node_modules/.bin/esbuild src/console/app.tsx src/console/style.css --outdir=dist/console --bundle --minify --format=esm \
  --tsconfig=src/console/tsconfig.json --log-level=warning >&2
node_modules/.bin/esbuild src/platform/process/warm/spare-preload.ts --outfile=dist/warm/spare.cjs --bundle --format=cjs \
  --platform=node --target=node18 --log-level=warning >&2
cp src/platform/process/warm/fork-server.py dist/warm
cp src/console/index.html src/console/icon.svg dist/console
chmod +x dist/attune.js
touch dist/attune.js
