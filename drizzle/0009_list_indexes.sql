-- Under this collation the refs of one pack lie together in an index, whatever the database's own is.
ALTER TABLE "executions" ALTER COLUMN "action_ref" TYPE text COLLATE "C", ALTER COLUMN "rule_ref" TYPE text COLLATE "C", ALTER COLUMN "trigger_ref" TYPE text COLLATE "C";--> statement-breakpoint
ALTER TABLE "events" ALTER COLUMN "trigger_ref" TYPE text COLLATE "C", ALTER COLUMN "rule_ref" TYPE text COLLATE "C";--> statement-breakpoint
ALTER TABLE "enforcements" ALTER COLUMN "trigger_ref" TYPE text COLLATE "C", ALTER COLUMN "rule_ref" TYPE text COLLATE "C";--> statement-breakpoint
CREATE INDEX "enforcements_trigger_ref_id_index" ON "enforcements" USING btree ("trigger_ref","id");--> statement-breakpoint
CREATE INDEX "enforcements_status_id_index" ON "enforcements" USING btree ("status","id") WHERE status <> 'processed';--> statement-breakpoint
CREATE INDEX "events_source_ref_id_index" ON "events" USING btree ("source_ref","id");--> statement-breakpoint
CREATE INDEX "executions_action_ref_status_id_index" ON "executions" USING btree ("action_ref","status","id") WHERE status in ('failed', 'cancelled', 'timeout', 'abandoned');--> statement-breakpoint
CREATE INDEX "executions_rule_ref_status_id_index" ON "executions" USING btree ("rule_ref","status","id") WHERE status in ('failed', 'cancelled', 'timeout', 'abandoned');--> statement-breakpoint
CREATE INDEX "executions_executor_id_index" ON "executions" USING btree ("executor","id") WHERE executor is not null;