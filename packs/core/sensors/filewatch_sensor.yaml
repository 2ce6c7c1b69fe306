ref: core.filewatch_sensor
label: File watch
description: Fires core.filewatch. It is built into the sensor role.
entry_point: builtin:filewatch
trigger_types: [core.filewatch]
