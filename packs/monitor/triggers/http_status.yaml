ref: http_status
label: HTTP status
description: A URL went down or came back. It also fires once at the first check.
parameters:
  url: { type: string, required: true }
  interval: { type: number, default: 30, minimum: 0.1, description: Seconds between checks. }
output:
  url: { type: string }
  up: { type: boolean }
  detail: { type: string }
