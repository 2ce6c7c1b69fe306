/**
 * Brings a database that holds one real run to `count` executions, each with its event and enforcement, by copying that
 * run in SQL. They are spread over 10 packs and 100 actions, and one in 47 failed. The 20 oldest are of the pack `rare`,
 * so that a filter for them has the whole table in its way.
 */
export async function fillHistory(sql, count) {
  const ref = (kind) => `case when n <= 21 then 'rare.${kind}' else 'pack' || n % 10 || '.${kind}' || n % 100 end`;
  const created = `now() - (${count} - n) * interval '1 s'`;
  const changes = {
    events: { trigger_ref: ref("trigger"), created },
    enforcements: { event: "n", execution: "n", rule_ref: ref("rule"), trigger_ref: ref("trigger"), created },
    executions: {
      event: "n",
      enforcement: "n",
      action_ref: ref("action"),
      rule_ref: ref("rule"),
      trigger_ref: ref("trigger"),
      status: "case when n % 47 = 0 then 'failed' else 'completed' end",
      ...Object.fromEntries(["created", "started_at", "finished_at", "updated"].map((name) => [name, created])),
    },
  };
  for (const [table, values] of Object.entries(changes)) {
    const { columns } = await sql.unsafe(`select * from ${table} limit 0`);
    const copied = columns.map(({ name }) => (name === "id" ? "n" : (values[name] ?? `first."${name}"`)));
    await sql.unsafe(`
      insert into ${table} overriding system value
      select ${copied} from (select * from ${table} where id = 1) first, generate_series(2, ${count}) n`);
    await sql`select setval(${`${table}_id_seq`}, ${count})`;
  }
  // As PostgreSQL would have by itself, long before a history grew this far.
  await sql`vacuum analyze`;
  await sql`checkpoint`;
}
