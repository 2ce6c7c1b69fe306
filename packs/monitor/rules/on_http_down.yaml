ref: on_http_down
enabled: false
trigger_ref: http_status
trigger_params:
  url: "{{ pack.config.url }}"
conditions: not event.payload.up
action_ref: core.echo
action_params:
  message: "{{ event.payload.url }} is down: {{ event.payload.detail }}"
