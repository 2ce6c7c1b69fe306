ref: core.filewatch
label: File watch
description: Fires when a file is created, changed or deleted, once it has stopped growing.
parameters:
  path: { type: string, required: true, description: An absolute folder or file on the sensor's machine. }
  glob:
    { type: string, description: "Which files, such as *.csv, or **/*.csv to look in subfolders too. By default *." }
  pattern: { type: string, description: Another name for glob. }
  events: { type: array, description: "Some of created, changed and deleted. By default all." }
  settle_seconds: { type: number, default: 2, description: How long a file must stay as it is. }
  poll_interval: { type: number, default: 1, description: Seconds between looks. }
output:
  type: { type: string, enum: [created, changed, deleted] }
  path: { type: string }
  name: { type: string }
  relative_path: { type: string }
  size: { type: integer }
  modified_at: { type: string }
  sensor_ref: { type: string }
