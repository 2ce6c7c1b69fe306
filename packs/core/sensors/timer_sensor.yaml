ref: core.timer_sensor
label: Timers
description: Fires the timer triggers. It is built into the sensor role.
entry_point: builtin:timers
trigger_types: [core.intervaltimer, core.timer, core.crontimer, core.datetimetimer]
