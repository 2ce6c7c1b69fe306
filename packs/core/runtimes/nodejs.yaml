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
  warm_start: node
  environment: { env_type: node_modules }
  dependencies:
    manifest_file: package.json
    install_command: [npm, install, --prefix, "{env_dir}", --omit=dev, --no-audit, --no-fund, --no-update-notifier]
  poll_args:
    - -e
    - |
      (async () => {
        const [fs, { default: Module }, { pathToFileURL }] = await Promise.all([import("node:fs"), import("node:module"), import("node:url")]);
        const file = process.argv[1];
        // The events get stdout to themselves, and whatever the sensor prints goes to its log.
        const print = process.stdout.write.bind(process.stdout);
        process.stdout.write = process.stderr.write.bind(process.stderr);
        // A CommonJS file need not export its function.
        const compile = Module.prototype._compile;
        Module.prototype._compile = function (source, name, ...rest) {
          const exporting = '\n;if (typeof poll_sensor === "function") globalThis.attune_poll_sensor = poll_sensor;';
          return compile.call(this, name === fs.realpathSync(file) ? source + exporting : source, name, ...rest);
        };
        const loaded = await import(pathToFileURL(file));
        const poll = [loaded.poll_sensor, loaded.default?.poll_sensor, globalThis.attune_poll_sensor, loaded.default].find((each) => typeof each === "function");
        if (!poll) throw `${file.split("/").pop()} defines no poll_sensor(config)`;

        let input = "";
        for await (const text of process.stdin.setEncoding("utf8")) input += text;
        const found = await poll(JSON.parse(input).config);
        const many = typeof found === "object" && (found?.[Symbol.iterator] || found?.[Symbol.asyncIterator]);
        const events = [];
        for await (const each of many ? found : [found]) if (each !== undefined && each !== null) events.push(each);
        print(`\n${JSON.stringify({ events })}\n`, () => process.stderr.write("", () => process.exit()));
      })().catch((error) => {
        process.stderr.write(`${error?.stack ?? ""}\n${error}\n`, () => process.exit(1));
      });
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
