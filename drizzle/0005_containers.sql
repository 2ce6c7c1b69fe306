CREATE TABLE "pools" (
	"name" text PRIMARY KEY NOT NULL,
	"owner" text DEFAULT substr(md5(random()::text), 1, 8) NOT NULL,
	"holder" text NOT NULL,
	"lease_until" timestamp with time zone DEFAULT now() NOT NULL,
	"site" text,
	"report" json
);
--> statement-breakpoint
CREATE TABLE "worker_containers" (
	"id" text PRIMARY KEY NOT NULL,
	"facts" json NOT NULL,
	"seen_at" timestamp with time zone DEFAULT now() NOT NULL
);
--> statement-breakpoint
ALTER TABLE "actions" ADD COLUMN "image" text;--> statement-breakpoint
ALTER TABLE "actions" ADD COLUMN "container" json;--> statement-breakpoint
ALTER TABLE "workers" ADD COLUMN "how_lost" text;--> statement-breakpoint
ALTER TABLE "workers" ADD COLUMN "container_id" text;