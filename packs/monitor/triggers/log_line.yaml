ref: log_line
label: Log line
description: A line was added to a file.
parameters:
  path: { type: string, required: true }
  pattern: { type: string, default: "", description: Only lines in which this regular expression is found. }
output:
  path: { type: string }
  line: { type: string }
