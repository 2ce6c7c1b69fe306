ref: hello.greet_visitor
label: Greet each visitor
trigger_ref: hello.visitor
action_ref: hello.greet
action_params:
  name: "{{ event.payload.name }}"
  greeting: "{{ pack.config.greeting }}"
