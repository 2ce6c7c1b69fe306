ref: http_check
label: HTTP check
mode: daemon
entry_point: http_check.mjs
trigger_types: [http_status]
