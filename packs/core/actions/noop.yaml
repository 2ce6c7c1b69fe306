ref: core.noop
label: No operation
description: Does nothing, and exits with the given code.
entry_point: builtin:noop
parameters:
  message: { type: any, description: Printed first when given. }
  exit_code: { type: integer, default: 0, minimum: 0, maximum: 255 }
