ref: core.nodejs
name: Node.js
description: Node.js, with node_modules for each pack.
aliases: [node, nodejs, node.js]
distributions:
  min_version: "18"
  verification:
    commands:
      - { binary: node, args: [--version], pattern: '^v\d', priority: 1 }
      - { binary: nodejs, args: [--version], pattern: '^v\d', priority: 2 }
installation:
  hint: Install Node.js 18 or later with npm, on Debian with apt-get install nodejs npm
execution_config:
  interpreter: { binary: node, file_extension: .js, other_extensions: [.cjs, .mjs] }
  environment: { env_type: node_modules }
  dependencies:
    manifest_file: package.json
    install_command: [npm, install, --prefix, "{env_dir}", --omit=dev, --no-audit, --no-fund, --no-update-notifier]
  env_vars:
    NODE_PATH: "{env_dir}/node_modules"
    PATH: { operation: append, value: "{env_dir}/node_modules/.bin" }
versions:
  - version: "18"
    distributions: { verification: { commands: [{ binary: node18, args: [--version] }] } }
    execution_config: { interpreter: { binary: node18 } }
  - version: "20"
    distributions: { verification: { commands: [{ binary: node20, args: [--version] }] } }
    execution_config: { interpreter: { binary: node20 } }
  - version: "22"
    distributions: { verification: { commands: [{ binary: node22, args: [--version] }] } }
    execution_config: { interpreter: { binary: node22 } }
  - version: "24"
    distributions: { verification: { commands: [{ binary: node24, args: [--version] }] } }
    execution_config: { interpreter: { binary: node24 } }
