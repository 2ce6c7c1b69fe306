import { randomUUID } from "node:crypto";
import { CATALOG_ADDRESS, catalogChanged } from "../../domain/catalog/catalog.ts";
import type { Engine, Role } from "../../domain/engine.ts";
import { Link } from "../../platform/bus/link.ts";
import { Timers } from "./timers.ts";

export async function startSensor(engine: Engine): Promise<Role> {
  const link = new Link(engine.bus, `sensor.${randomUUID()}`, engine.log);
  const timers = new Timers(engine);
  link.serve(CATALOG_ADDRESS, catalogChanged, () => timers.loop.wake());
  timers.loop.start();
  return {
    trouble: () => (timers.loop.healthy ? undefined : "it cannot reach the database"),
    stop: async () => {
      link.close();
      await timers.loop.stop();
    },
  };
}
