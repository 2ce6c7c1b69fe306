ALTER TABLE "workers" ADD COLUMN "previous_incarnation" text;--> statement-breakpoint
ALTER TABLE "workers" ADD COLUMN "sequence" bigint DEFAULT 0 NOT NULL;--> statement-breakpoint
ALTER TABLE "workers" ADD COLUMN "unreported_loss" text;