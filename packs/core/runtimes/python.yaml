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
  warm_start: python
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
  poll_args:
    - -c
    - |
      import importlib.util, json, os, sys

      # The events get the real stdout to themselves, and whatever the sensor prints goes to its log.
      result = os.fdopen(os.dup(1), "w")
      os.dup2(2, 1)
      del sys.argv[0]
      sys.path[0] = os.path.dirname(sys.argv[0])
      from importlib.machinery import SourceFileLoader
      loader = SourceFileLoader("attune_sensor", sys.argv[0])
      module = sys.modules[loader.name] = importlib.util.module_from_spec(importlib.util.spec_from_loader(loader.name, loader))
      loader.exec_module(module)
      if not hasattr(module, "poll_sensor"):
          sys.exit(os.path.basename(sys.argv[0]) + " defines no poll_sensor(config)")

      async def gather(found):
          return [each async for each in found] if hasattr(found, "__aiter__") else await found

      found = module.poll_sensor(json.load(sys.stdin)["config"])
      if hasattr(found, "__await__") or hasattr(found, "__aiter__"):
          import asyncio
          found = asyncio.run(gather(found))
      many = hasattr(found, "__iter__") and not isinstance(found, (dict, str))
      events = [each for each in (found if many else [found]) if each is not None]
      plain = lambda value: value.isoformat() if hasattr(value, "isoformat") else str(value)
      json.dump({"events": events}, result, default=plain, allow_nan=False)
      result.close()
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
