ref: core.sleep
label: Sleep
description: Waits for some seconds.
entry_point: builtin:sleep
timeout: 3660
parameters:
  seconds: { type: number, default: 1, minimum: 0, maximum: 3600 }
  message: { type: any, description: Printed before the wait. }
