ref: on_disk_full
enabled: false
trigger_ref: disk_full
action_ref: core.echo
action_params:
  message: "{{ event.payload.path }} is {{ event.payload.used_percent }}% full"
