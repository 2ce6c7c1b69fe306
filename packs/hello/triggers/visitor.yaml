ref: visitor
label: Visitor
description: Someone has arrived.
webhook_enabled: true
output:
  name: { type: string }
