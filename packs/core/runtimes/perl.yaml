ref: core.perl
name: Perl
description: Perl, with the machine's own libraries and the pack's lib folder.
aliases: [perl]
distributions:
  verification:
    commands:
      - { binary: perl, args: [--version], pattern: 'v5\.\d+' }
installation:
  hint: Install Perl, on Debian with apt-get install perl
execution_config:
  interpreter: { binary: perl, file_extension: .pl }
  env_vars:
    PERL5LIB: { operation: prepend, value: "{pack_dir}/lib" }
