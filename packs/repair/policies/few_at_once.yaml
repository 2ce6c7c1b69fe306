ref: few_at_once
description: However many hosts alert, no more than three restart at the same time.
action_ref: restart
concurrency: { limit: 3 }
