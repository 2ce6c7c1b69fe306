ref: core.echo_every_second
label: Echo every second
description: An example. Enable it to see one execution a second.
enabled: false
trigger_ref: core.intervaltimer
trigger_params: { interval: 1, unit: seconds }
action_ref: core.echo
action_params:
  message: "Tick {{ event.payload.execution_count }}"
