ref: core.http_request
label: HTTP request
description: Sends an HTTP request. Any answer completes the action; `success` says whether it was a 2xx.
entry_point: builtin:http_request
output_format: json
parameters:
  url: { type: string, required: true }
  method: { type: string, default: GET, pattern: "^[A-Za-z]+$" }
  headers: { type: object }
  query_params: { type: object, description: Added to the URL's query. A list repeats its name. }
  body: { type: any, description: Sent as it is. }
  json_body: { type: any, description: Sent as JSON. It wins over body. }
  timeout: { type: number, default: 30, exclusiveMinimum: 0, description: Seconds for the whole exchange. }
  verify_ssl: { type: boolean, default: true }
  follow_redirects: { type: boolean, default: true }
  max_redirects: { type: integer, default: 10, minimum: 0, maximum: 100 }
  auth_type: { type: string, default: none, enum: [none, basic, bearer] }
  auth_username: { type: string }
  auth_password: { type: string, secret: true }
  auth_token: { type: string, secret: true }
output:
  status_code: { type: integer }
  headers: { type: object }
  body: { type: string }
  json: { type: any, description: The body when it is JSON. }
  elapsed_ms: { type: integer }
  url: { type: string, description: After redirects. }
  success: { type: boolean }
  error: { type: string }
