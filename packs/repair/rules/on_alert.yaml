ref: on_alert
description: The host is the alert's instance label, without its port. A URL or an IPv6 address there does not match.
trigger_ref: alert
conditions:
  - { field: status, operator: equals, value: firing }
  - { field: labels.instance, operator: matches, value: '^[\w.-]+(:\d+)?$' }
action_ref: restart
action_params:
  host: "{{ split(event.payload.labels.instance, ':')[0] }}"
  alert: "{{ event.payload.labels.alertname }}"
throttle:
  key: "{{ split(event.payload.labels.instance, ':')[0] }}"
  max: 1
  window_seconds: 600
