#!/bin/bash
set -eu
printf '%s, %s!\n' "$ATTUNE_ACTION_GREETING" "$ATTUNE_ACTION_NAME"
