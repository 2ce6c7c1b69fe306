ref: core.echo
label: Echo
description: Prints its message, with no newline added.
entry_point: builtin:echo
parameters:
  message: { type: any, description: Text is printed as it is and anything else as JSON. }
