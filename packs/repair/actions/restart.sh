#!/bin/bash
set -euo pipefail
eval "$(cat)"

# For example: ssh "$host" sudo systemctl restart my-service
echo "Would restart the service on $host because of $alert"
