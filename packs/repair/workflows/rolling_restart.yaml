ref: rolling_restart
description: Asks for approval, then restarts the hosts one at a time, and stops at the first that fails.
version: "1.0.0"
parameters:
  hosts: { type: array, required: true, minItems: 1, items: { type: string } }
  approver: { type: string, description: The only user who may approve. }

vars:
  restarted: []

tasks:
  - name: approve
    action: core.ask
    input:
      prompt: "Restart {{ join(parameters.hosts, ', ') }}?"
      assigned_to: "{{ parameters.approver }}"
      response_schema:
        approved: { type: boolean, required: true }
    timeout: 3600
    next:
      - when: "{{ succeeded() and result().response.approved }}"
        do: restart

  - name: restart
    action: restart
    with_items: "{{ parameters.hosts }}"
    concurrency: 1
    stop_on_failure: true
    retry: { count: 2, delay: 1, backoff: exponential }
    input:
      host: "{{ item }}"
      alert: "a rolling restart that {{ task.approve.responded_by }} approved"
    next:
      - when: "{{ succeeded() }}"
        publish:
          - restarted: "{{ parameters.hosts }}"

output_map:
  approved: "{{ task.approve.response.approved }}"
  restarted: "{{ restarted }}"
