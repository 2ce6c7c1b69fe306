ref: core.viewer
label: Viewer
description: Reads definitions and history. Changes nothing and sees no secret.
grants:
  - { resource: packs, actions: [read] }
  - { resource: actions, actions: [read] }
  - { resource: rules, actions: [read] }
  - { resource: triggers, actions: [read] }
  - { resource: executions, actions: [read] }
  - { resource: events, actions: [read] }
  - { resource: keys, actions: [read] }
  - { resource: inquiries, actions: [read] }
  - { resource: artifacts, actions: [read] }
  - { resource: runtimes, actions: [read] }
  - { resource: workers, actions: [read] }
  - { resource: enforcements, actions: [read] }
