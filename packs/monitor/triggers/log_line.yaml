ref: log_line
label: Log line
description: A line was added to a file. Lines from while the sensor was not running are not reported.
parameters:
  path: { type: string, required: true }
  contains: { type: string, default: "", description: Only lines with this text in them. }
output:
  path: { type: string }
  line: { type: string }
