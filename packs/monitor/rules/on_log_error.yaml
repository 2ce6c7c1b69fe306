ref: on_log_error
enabled: false
trigger_ref: log_line
trigger_params:
  path: "{{ pack.config.log_file }}"
  contains: ERROR
action_ref: core.echo
action_params:
  message: "{{ event.payload.line }}"
