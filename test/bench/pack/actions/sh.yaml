ref: sh
entry_point: hello
output_format: text
parameters:
  name: { type: string }
