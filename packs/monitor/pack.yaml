ref: monitor
label: Monitor
description: One small sensor of each mode. Enable a rule to start its sensor, and give it a better action than echo.
version: "1.0.0"
conf_schema:
  disk_paths: { type: array, default: [/], description: A path on each file system to check. }
  disk_full_percent: { type: number, default: 90 }
  log_file: { type: string, default: /var/log/syslog }
  url: { type: string, default: "http://127.0.0.1:8080/health" }
