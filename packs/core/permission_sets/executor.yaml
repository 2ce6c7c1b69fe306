ref: core.executor
label: Executor
description: Sees what a viewer sees, and runs and cancels actions.
grants:
  - { resource: packs, actions: [read] }
  - { resource: actions, actions: [read, execute] }
  - { resource: rules, actions: [read] }
  - { resource: triggers, actions: [read] }
  - { resource: executions, actions: [read, create, cancel] }
  - { resource: events, actions: [read] }
  - { resource: keys, actions: [read] }
  - { resource: inquiries, actions: [read, respond] }
  - { resource: artifacts, actions: [read] }
  - { resource: runtimes, actions: [read] }
  - { resource: workers, actions: [read] }
  - { resource: enforcements, actions: [read] }
