ref: node
entry_point: hello.cjs
output_format: text
parameters:
  name: { type: string }
