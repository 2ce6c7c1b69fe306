ref: core.native
name: Native
description: Executable files, run directly.
aliases: [native, builtin, standalone]
distributions:
  verification: { always_available: true }
