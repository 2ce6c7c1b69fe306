ref: disk_full
label: Disk full
description: A file system is fuller than the limit. It fires at every poll for as long as that lasts.
output:
  path: { type: string }
  used_percent: { type: number }
  free_bytes: { type: integer }
