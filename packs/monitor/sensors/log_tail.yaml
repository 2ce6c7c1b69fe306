ref: log_tail
label: Log tail
mode: stream
entry_point: log_tail.mjs
trigger_types: [log_line]
