ref: hello
label: Hello
description: An example to copy. A webhook fires a rule, and a shell script greets.
version: "1.0.0"
conf_schema:
  greeting: { type: string, default: Hello }
