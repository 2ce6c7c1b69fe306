ref: core.python
name: Python
description: Python 3, in a virtual environment for each pack.
aliases: [python, python3]
distributions:
  min_version: "3.8"
  verification:
    commands:
      - { binary: python3, args: [--version], pattern: '^Python 3\.', priority: 1 }
      - { binary: python, args: [--version], pattern: '^Python 3\.', priority: 2 }
installation:
  hint: Install Python 3 with its venv module, on Debian with apt-get install python3 python3-venv
execution_config:
  interpreter: { binary: python3, args: [-u], file_extension: .py }
  environment:
    env_type: virtualenv
    create_command: ["{interpreter}", -I, -m, venv, "{env_dir}"]
    # Setting up pip takes seconds, and a pack that installs nothing has only the machine's own packages to use.
    create_command_without_dependencies:
      ["{interpreter}", -I, -m, venv, --without-pip, --system-site-packages, "{env_dir}"]
    interpreter_path: "{env_dir}/bin/python3"
  dependencies:
    manifest_file: requirements.txt
    # -I keeps a pack's own modules from standing in for the ones that pip imports.
    install_command:
      ["{interpreter}", -I, -m, pip, install, --disable-pip-version-check, --no-input, -r, "{manifest_path}"]
  env_vars:
    PATH: { operation: prepend, value: "{env_dir}/bin" }
    PYTHONPATH: { operation: prepend, value: "{pack_dir}/lib" }
    PYTHONDONTWRITEBYTECODE: "1"
    PYTHONUTF8: "1"
    VIRTUAL_ENV: "{env_dir}"
versions:
  - version: "3.11"
    distributions: { verification: { commands: [{ binary: python3.11, args: [--version] }] } }
    execution_config: { interpreter: { binary: python3.11 } }
  - version: "3.12"
    distributions: { verification: { commands: [{ binary: python3.12, args: [--version] }] } }
    execution_config: { interpreter: { binary: python3.12 } }
  - version: "3.13"
    distributions: { verification: { commands: [{ binary: python3.13, args: [--version] }] } }
    execution_config: { interpreter: { binary: python3.13 } }
  - version: "3.14"
    distributions: { verification: { commands: [{ binary: python3.14, args: [--version] }] } }
    execution_config: { interpreter: { binary: python3.14 } }
