ref: core.container
name: Container
description: A fresh container for each run, from the action's image.
aliases: [container, docker]
installation:
  hint: Give the worker a Docker engine, with DOCKER_HOST or access to its socket.
