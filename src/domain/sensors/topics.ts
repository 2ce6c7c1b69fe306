import * as v from "valibot";
import { topic } from "../../platform/bus/link.ts";

/** Reaches every sensor process. */
export const SENSOR_PROCESSES = "sensors";
/** A sensor was released, or its restart was asked for. Only a hint to look now. */
export const lookAgain = topic("look", v.object({}), v.unknown());
