ref: restart
description: Says what it would restart. Put your own repair in restart.sh.
entry_point: restart.sh
parameter_format: dotenv
parameters:
  # It comes from outside, so it may not start with a dash, which ssh would read as an option.
  host: { type: string, required: true, pattern: "^[A-Za-z0-9][A-Za-z0-9_.-]*$" }
  alert: { type: string, default: "an alert" }
