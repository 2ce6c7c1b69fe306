ref: python
entry_point: hello.py
output_format: text
parameters:
  name: { type: string }
