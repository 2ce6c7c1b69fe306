ref: core.ruby
name: Ruby
description: Ruby, with the machine's own libraries and the pack's lib folder.
aliases: [ruby]
distributions:
  verification:
    commands:
      - { binary: ruby, args: [--version], pattern: '^ruby \d' }
installation:
  hint: Install Ruby, on Debian with apt-get install ruby
execution_config:
  interpreter: { binary: ruby, file_extension: .rb }
  env_vars:
    RUBYLIB: { operation: prepend, value: "{pack_dir}/lib" }
