ref: core.editor
label: Editor
description: Installs and configures packs, writes and runs automation. Does not manage people or read secrets.
grants:
  - { resource: packs, actions: [read, create, install, configure, update, delete] }
  - { resource: actions, actions: [read, create, update, delete, execute] }
  - { resource: rules, actions: [read, create, update, delete] }
  - { resource: triggers, actions: [read, create, update, delete] }
  - { resource: executions, actions: [read, create, cancel] }
  - { resource: events, actions: [read, create] }
  - { resource: keys, actions: [read, create, update, delete] }
  - { resource: inquiries, actions: [read, create, respond] }
  - { resource: artifacts, actions: [read, create, update, delete] }
  - { resource: runtimes, actions: [read] }
  - { resource: workers, actions: [read] }
  - { resource: enforcements, actions: [read] }
