ref: core.shell
name: Shell
description: Bash scripts, and inline commands.
aliases: [shell, bash, sh]
distributions:
  verification:
    always_available: true
    commands:
      - { binary: /bin/bash, args: [--version], pattern: 'version \d', priority: 1 }
      - { binary: bash, args: [--version], pattern: 'version \d', priority: 2 }
installation:
  hint: Install bash.
execution_config:
  interpreter: { binary: /bin/bash, file_extension: .sh, other_extensions: [.bash] }
  inline_execution: { strategy: direct, inject_shell_helpers: true }
