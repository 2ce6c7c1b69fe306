ref: repair
label: Repair
description: Takes Alertmanager's alerts, and repairs each host at most once in ten minutes.
version: 1.0.0
