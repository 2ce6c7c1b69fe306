ref: greet
label: Greet
description: Prints a greeting.
runner_type: shell
entry_point: greet.sh
parameter_delivery: env
parameters:
  name: { type: string, default: world }
  greeting: { type: string, default: Hello }
