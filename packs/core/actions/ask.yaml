ref: core.ask
label: Ask
description: Waits for a person's answer, and holds no worker meanwhile.
entry_point: builtin:ask
output_format: json
parameters:
  prompt: { type: string, required: true, minLength: 1, maxLength: 20000 }
  response_schema: { type: object, description: "What the answer must hold, in either form of a schema." }
  assigned_to: { type: [string, integer], description: The login or id of the only user who may answer. }
  timeout: { type: number, exclusiveMinimum: 0, description: Seconds to wait. }
output:
  response: { type: object }
  responded_by: { type: string }
  inquiry: { type: integer }
