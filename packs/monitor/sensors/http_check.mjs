import { readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

const { ATTUNE_API_URL, ATTUNE_API_TOKEN, ATTUNE_SENSOR_STATE_DIR, ATTUNE_SENSOR_TRIGGERS } = process.env;

async function check(url) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(10_000) });
    await response.body?.cancel();
    return { up: response.ok, detail: `status ${response.status}` };
  } catch (error) {
    return { up: false, detail: String(error.cause?.message ?? error.message) };
  }
}

async function emit(rule, payload) {
  const response = await fetch(`${ATTUNE_API_URL}/api/v1/events`, {
    method: "POST",
    headers: { authorization: `Bearer ${ATTUNE_API_TOKEN}` },
    body: JSON.stringify({ trigger_ref: rule.trigger_ref, trigger_instance_id: `rule_${rule.id}`, payload }),
  });
  if (!response.ok) throw new Error(await response.text());
}

async function watch(rule) {
  const { url, interval } = rule.config;
  // The last reported state is kept on disk, so that a restart does not report it again.
  const checkpoint = `${ATTUNE_SENSOR_STATE_DIR}/rule-${rule.id}`;
  for (;;) {
    const { up, detail } = await check(url);
    if (readFileSync(checkpoint, { encoding: "utf8", flag: "a+" }) !== `${up} ${url}`) {
      await emit(rule, { url, up, detail }).then(
        () => writeFileSync(checkpoint, `${up} ${url}`),
        (error) => console.error(`Could not report on ${url}, and will try again: ${error.message}`),
      );
    }
    await sleep(interval * 1000);
  }
}

await Promise.all(JSON.parse(ATTUNE_SENSOR_TRIGGERS).map(watch));
