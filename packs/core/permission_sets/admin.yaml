ref: core.admin
label: Admin
description: Everything.
grants:
  - { resource: "*", actions: ["*"] }
