import type { SettingKey } from "./settings.ts";

/** What docs/configuration.md says of each setting. `unset` describes a default that is not a plain value. */
export const meanings: Record<SettingKey, { meaning: string; unset?: string }> = {
  environment: {
    meaning: "Chooses the second file. `production` also requires both secrets and leaves out the example pack.",
  },
  data_dir: {
    meaning: "See [the data directory](operating.md#the-data-directory). Also `ATTUNE_DATA_DIR`.",
    unset: "`./data`",
  },
  packs_base_dir: {
    meaning: "Each folder in it is loaded as a pack when an api process starts.",
    unset: "`<data_dir>/packs`",
  },
  packs_dev_dir: {
    meaning:
      "A pack, or a folder of packs, that the api role [reloads on save](packs.md#reloading-on-save). It need not exist. Also `serve --dev`.",
  },
  runtime_envs_dir: { meaning: "Where workers build packs' environments.", unset: "`<data_dir>/runtime_envs`" },
  artifacts_dir: {
    meaning: "A writable folder for scripts, local to each worker unless you share it.",
    unset: "`<data_dir>/artifacts`",
  },
  "log.level": { meaning: "The least severe lines that are written." },
  "log.format": { meaning: "`auto` is pretty on a terminal and JSON otherwise." },
  "server.host": { meaning: "The address to listen on. `0.0.0.0` opens it to other machines." },
  "server.port": { meaning: "`0` takes any free port." },
  "server.public_url": {
    meaning:
      "The API's address as scripts and webhook senders reach it. Set it on every api, executor and sensor process when roles are split or a proxy is in front.",
    unset: "where it listens",
  },
  "server.request_timeout": { meaning: "Time allowed for a request to arrive in full." },
  "server.cors_origins": { meaning: "Origins whose pages may call the API, or `*`." },
  "server.trusted_proxies": {
    meaning:
      "Addresses or ranges whose `X-Forwarded-For` and `X-Real-IP` are believed, for webhooks, logins and the audit log.",
  },
  "server.max_body_size": { meaning: "The largest JSON or webhook body." },
  "database.url": {
    meaning: "A `postgres://` URL of PostgreSQL 14 or later, with a UTF-8 database.",
    unset: "embedded",
  },
  "database.max_connections": { meaning: "For each process." },
  "message_queue.url": {
    meaning: "One or more `nats://` or `tls://` URLs. The first may hold `user:password@` or `token@`.",
    unset: "in-process",
  },
  "message_queue.user": { meaning: "With `password`." },
  "message_queue.password": { meaning: "" },
  "message_queue.token": { meaning: "Instead of a user." },
  "message_queue.credentials_file": { meaning: "A `.creds` file, instead of either." },
  "message_queue.tls.ca_file": {
    meaning: "Who signs the server's certificate. Any `tls` setting requires TLS.",
    unset: "the system's",
  },
  "message_queue.tls.cert_file": { meaning: "A client certificate." },
  "message_queue.tls.key_file": { meaning: "Its key." },
  "message_queue.subject_prefix": { meaning: "The start of every subject." },
  "limits.queue_depth": { meaning: "Waiting executions at which [more are refused](operating.md#overload)." },
  "limits.workflow_depth": { meaning: "How deep workflows may be nested." },
  "limits.chain_depth": { meaning: "The longest chain of executions that set each other off." },
  "retention.enabled": { meaning: "`false` keeps history for ever." },
  "retention.max_age": { meaning: "How long [history](operating.md#retention) is kept: 30 days." },
  "retention.audit_max_age": { meaning: "How long the [audit log](security.md#audit) is kept: a year." },
  "retention.interval": { meaning: "Time between clean-ups." },
  "retention.batch_size": { meaning: "Rows deleted in one commit." },
  "admin.login": { meaning: "Used only to create the first user." },
  "admin.password": {
    meaning: "Used only to create the first user. A generated one is printed once, on stderr.",
    unset: "generated",
  },
  "security.jwt_secret": { meaning: "Signs tokens. 32 characters or more. Also `JWT_SECRET`.", unset: "generated" },
  "security.encryption_key": {
    meaning: "Encrypts stored secrets. 32 characters or more. Also `ENCRYPTION_KEY`.",
    unset: "generated",
  },
  "security.jwt_access_expiration": { meaning: "The life of an access token." },
  "security.jwt_refresh_expiration": { meaning: "The life of a refresh token." },
  "security.allow_self_registration": { meaning: "Whether anyone may create an account, which has no grants." },
  "executor.placement_timeout": {
    meaning:
      "How long an execution waits while no worker can take it, before it fails. Waiting for a busy worker does not count.",
  },
  "worker.name": { meaning: "Must be unique. Also `ATTUNE_WORKER_NAME`.", unset: "host name and a suffix" },
  "worker.worker_type": { meaning: "`local`, `remote` or `container`; shown in lists. Also `ATTUNE_WORKER_TYPE`." },
  "worker.capabilities.runtimes": {
    meaning: "The runtimes that the worker offers. Also `ATTUNE_WORKER_RUNTIMES`.",
    unset: "detected",
  },
  "worker.labels": { meaning: "Names and values for an action's `worker_selector`." },
  "worker.max_concurrent_tasks": { meaning: "Executions at once. Also `worker.max_concurrent_executions`." },
  "worker.heartbeat_interval": { meaning: "A worker is lost after three missed heartbeats." },
  "worker.task_timeout": {
    meaning:
      "The timeout of an action that has none. It is read where executions are requested: in the api and sensor roles.",
  },
  "worker.kill_grace": { meaning: "Time between SIGTERM and SIGKILL." },
  "worker.shutdown_timeout": { meaning: "How long a stopping worker waits for running scripts." },
  "worker.max_stdout_bytes": { meaning: "Output kept of each run." },
  "worker.max_stderr_bytes": { meaning: "The same for stderr." },
  "worker.pass_env": { meaning: "More of the worker's variables for scripts, as names or patterns such as `AWS_*`." },
  "worker.install_timeout": { meaning: "Time allowed for each step of building an environment." },
  "worker.runtime_check_interval": { meaning: "How often runtimes are verified again." },
  "worker.runtime_check_timeout": { meaning: "Time allowed for each verification command." },
  "worker.warm_scripts": {
    meaning:
      "How many scripts a worker keeps an interpreter ready for. 0 turns [warm starts](runtimes.md#warm-starts) off.",
  },
  "worker.launcher": { meaning: "`child_process` turns off `posix_spawn`." },
  "docker.host": {
    meaning: "A `unix://`, `tcp://` or `ssh://` address. Also `DOCKER_HOST`, which TLS needs, with `DOCKER_CERT_PATH`.",
    unset: "the usual socket",
  },
  "docker.mode": { meaning: "`auto`, `full`, `subscriber` or `off`; see [discovery](pools.md#discovery)." },
  "docker.labels": { meaning: "The labels of the containers to follow.", unset: "`attune.worker=true`" },
  "docker.network": { meaning: "Follow only containers on this network.", unset: "any" },
  "docker.action_network": { meaning: "The network of [container actions](containers.md#container-actions)." },
  "docker.action_cpus": { meaning: "For a container action that sets none." },
  "docker.action_memory": { meaning: "The same for memory.", unset: "`1g`" },
  "sensor.name": {
    meaning: "Must be unique. Also `ATTUNE_SENSOR_NAME`.",
    unset: "`<worker.name>-sensor`, or host name and a suffix",
  },
  "sensor.capabilities.runtimes": {
    meaning: "The runtimes that it offers. Also `ATTUNE_SENSOR_RUNTIMES`.",
    unset: "detected",
  },
  "sensor.labels": { meaning: "Names and values for a sensor's `worker_selector`." },
  "sensor.poll_interval": { meaning: "For a poll sensor that has none." },
  "sensor.sensor_timeout": { meaning: "The same for its timeout. Also `sensor.timeout`." },
  "sensor.max_output_bytes": { meaning: "Of one poll, or one line of a stream." },
  "sensor.max_restart_attempts": { meaning: "Failures in a row that mark a sensor `failed`." },
  "sensor.restart_delay": { meaning: "The first wait after a crash. It doubles, up to 300." },
  "sensor.token_ttl": { meaning: "The life of a sensor's token." },
  "sensor.pass_env": { meaning: "More of the process's variables for sensors." },
};
