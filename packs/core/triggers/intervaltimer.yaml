ref: core.intervaltimer
label: Interval timer
description: Fires at a fixed interval, counted from when the rule was enabled.
type: interval
parameters:
  interval: { type: integer, default: 60, minimum: 1 }
  unit: { type: string, default: seconds, enum: [seconds, minutes, hours, days] }
output:
  type: { type: string }
  interval_seconds: { type: integer }
  execution_count: { type: integer }
  scheduled_at: { type: string, format: date-time }
  fired_at: { type: string, format: date-time }
  sensor_ref: { type: string }
