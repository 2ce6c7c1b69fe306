ref: disk_usage
label: Disk usage
mode: poll
entry_point: disk_usage.py
poll_interval: 300
trigger_types: [disk_full]
config:
  paths: "{{ pack.config.disk_paths }}"
  percent: "{{ pack.config.disk_full_percent }}"
