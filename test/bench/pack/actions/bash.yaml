ref: bash
entry_point: hello.sh
output_format: text
parameters:
  name: { type: string }
