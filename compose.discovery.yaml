# Lets the executor follow the engine, read-only by its own setting:
#   DOCKER_GID=$(stat -c %g /var/run/docker.sock) docker compose -f compose.yaml -f compose.discovery.yaml up -d
# Whoever can use the socket controls the machine, which is why compose.yaml leaves it out.

services:
  executor:
    environment:
      ATTUNE__DOCKER__MODE: subscriber
    volumes:
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
    group_add:
      - "${DOCKER_GID:-0}"
