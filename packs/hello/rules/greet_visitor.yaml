ref: greet_visitor
label: Greet each visitor
trigger_ref: visitor
action_ref: greet
action_params:
  name: "{{ event.payload.name }}"
  greeting: "{{ pack.config.greeting }}"
