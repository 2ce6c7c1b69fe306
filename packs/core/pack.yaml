ref: core
label: Core
description: The actions, triggers, runtimes and permission sets that come with Attune.
version: "1.0.0"
system: true
conf_schema:
  max_action_timeout:
    { type: integer, default: 300, description: For templates that read it. The engine uses worker.task_timeout. }
  enable_debug_logging:
    { type: boolean, default: false, description: For templates that read it. The engine uses log.level. }
config:
  max_action_timeout: 300
  enable_debug_logging: false
