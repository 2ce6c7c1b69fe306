ref: alert
description: One alert from Alertmanager. Give its webhook_configs the URL from `attune trigger url repair.alert`.
webhook_enabled: true
webhook_config:
  split: alerts
  # To require Alertmanager's http_config.authorization.credentials too, make that key and add:
  # hmac: { scheme: token, secret: "{{ keystore.alertmanager_token }}" }
output:
  status: { type: string, enum: [firing, resolved] }
  labels: { type: object }
  annotations: { type: object }
